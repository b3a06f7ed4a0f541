//! A collection's default vector path, and its other [preferences](Preferences).

use serde_json::Value;

use crate::catalog::preferences::Preferences;
use crate::{Collection, Error, PlannedIndex, Result};

impl Collection {
    /// Changes the preferences durably.
    fn prefer(&self, change: impl FnOnce(&mut Preferences) -> Result<()>) -> Result<()> {
        let (router, _) = self.local()?;
        // Readers go on while the change is synced.
        let current = self.open.preferences.upgradable_read();
        let mut changed = current.clone();
        change(&mut changed)?;
        if changed != *current {
            (router.catalog).put_preferences(router.root(), self.name(), &changed)?;
            *parking_lot::RwLockUpgradableReadGuard::upgrade(current) = changed;
        }
        Ok(())
    }

    /// The path that [`Self::set_default_vector_path`] has set.
    pub fn default_vector_path(&self) -> Option<String> {
        self.open.preferences.read().default_vector_path.clone()
    }

    /// Chooses, durably, the vector index for the searches that name no path. Dropping that index, or
    /// passing `None`, leaves the collection with no default.
    ///
    /// ```
    /// # use chainleaf_docstore::{IndexOptions, Search, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # let store = Store::open(folder.path())?;
    /// # let books = store.collection_or_create("books")?;
    /// books.add_index("/small", IndexOptions::new(2))?;
    /// books.add_index("/large", IndexOptions::new(3))?;
    /// books.set_default_vector_path(Some("/large"))?;
    /// assert!(books.search(&Search::new(&[1.0, 0.0, 0.0])).is_ok());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::NoSuchIndex`] if `path` has no vector index.
    /// - [`Error::Database`] if the store is read-only or the disk fails.
    pub fn set_default_vector_path(&self, path: Option<&str>) -> Result<()> {
        self.prefer(|preferences| {
            let indexed = Vec::from_iter(self.indexes()?.into_iter().map(|index| index.path));
            let wanted = path.map(str::to_owned);
            if wanted.as_ref().is_some_and(|path| !indexed.contains(path)) {
                return Err(Error::NoSuchIndex { wanted, indexed });
            }
            preferences.default_vector_path = wanted;
            Ok(())
        })
    }

    /// The indexes that have been [planned](Self::plan_index) and not made.
    #[doc(hidden)]
    pub fn planned_indexes(&self) -> Vec<PlannedIndex> {
        self.open.preferences.read().planned_indexes.clone()
    }

    /// Stores the options of an index whose dimensions are not known yet, in place of any earlier plan
    /// for its path. Whoever stores the first vector there makes the index.
    #[doc(hidden)]
    pub fn plan_index(&self, plan: PlannedIndex) -> Result<()> {
        plan.over(crate::IndexOptions::new(1))?.paths()?;
        self.prefer(|preferences| {
            let plans = &mut preferences.planned_indexes;
            match plans.iter_mut().find(|other| other.path == plan.path) {
                Some(other) => *other = plan,
                None => plans.push(plan),
            }
            Ok(())
        })
    }

    /// Forgets any plan for an index on `path`, and with `is_dropped` that the path is the default.
    pub(super) fn forget_index(&self, path: &str, is_dropped: bool) -> Result<()> {
        if self.local()?.0.root().is_read_only() {
            return Ok(());
        }
        self.prefer(|preferences| {
            preferences.planned_indexes.retain(|plan| plan.path != path);
            (preferences.default_vector_path).take_if(|default| is_dropped && default == path);
            Ok(())
        })
    }

    /// What the server has stored with [`Self::set_container`].
    #[doc(hidden)]
    pub fn container(&self) -> Option<Value> {
        self.open.preferences.read().container.clone()
    }

    /// Stores the server's description of the collection.
    #[doc(hidden)]
    pub fn set_container(&self, container: Value) -> Result<()> {
        self.prefer(|preferences| {
            preferences.container = Some(container);
            Ok(())
        })
    }
}
