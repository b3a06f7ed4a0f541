//! Decides the settings of an import's collection. Flags take precedence, then `--policy`, and then
//! the definition that came with an export.

use anyhow::{Context, Result};
use chainleaf_docstore::{Collection, Policy, VectorIndex};
use serde_json::json;

use super::{Import, Target};
use crate::commands::definition::Definition;
use crate::input::json::parse;
use crate::input::{Lines, Source};
use crate::output::message;

pub struct Setup {
    pub policy: Option<Policy>,
    pub partitions: Option<usize>,
    /// The indexes that must be created after the documents are stored.
    pub later_indexes: Vec<VectorIndex>,
    /// The settings that must be added then, if there are any.
    pub later_policy: Option<Policy>,
    pub default_vector_path: Option<String>,
    pub target: Target,
}

impl Import {
    pub(super) fn read_policy(&self) -> Result<Option<Policy>> {
        let Some(source) = self.policy.as_deref().map(Source::open).transpose()? else {
            return Ok(None);
        };
        let name = source.name.clone();
        let json = parse::whole_file(Lines::open(source, &self.reading)?)?;
        let policy = Policy::from_json(&json).context(name.clone())?;
        for key in Policy::ignored_keys(&json) {
            message(format_args!(
                "{name}: {key} is unknown or not supported, and has no effect."
            ));
        }
        if policy.partition_key_paths().is_some() && !self.partition_key.is_empty() {
            message(format_args!(
                "{name}: partitionKey has no effect, since --partition-key is given."
            ));
        }
        Ok(Some(policy))
    }

    /// Whether the flags leave the vectors where the export has them.
    fn keeps_vectors_of(&self, definition: &Definition) -> bool {
        let paths = definition.vector_paths();
        self.mapping
            .vector_path
            .as_ref()
            .is_none_or(|path| paths.contains(path))
            && !self.reading.has_vector_columns()
            && (!paths.is_empty() || self.index.first_given().is_none())
    }

    fn restore(&self, definition: &Definition, setup: &mut Setup) -> Result<()> {
        message("Making the collection as the export defines it.");
        let mut indexes = definition.indexes()?;
        let is_meant = |index: &&mut VectorIndex| {
            self.mapping
                .vector_path
                .as_ref()
                .is_none_or(|path| *path == index.path)
        };
        if let Some(index) = indexes.iter_mut().find(is_meant) {
            *index = self.index.amend(index.clone());
        }
        if definition.has_misfits {
            setup.later_indexes = std::mem::take(&mut indexes);
        }
        setup.policy = Some(
            indexes
                .into_iter()
                .try_fold(definition.base_policy()?, Policy::index)?,
        );
        setup.later_policy = Some(definition.constraints()?).filter(|own| *own != Policy::new());
        setup
            .default_vector_path
            .clone_from(&definition.default_vector_path);
        setup.partitions = setup
            .partitions
            .or(Some(definition.partitions).filter(|&count| count > 1));
        setup.target = Target {
            indexed: definition.vector_paths(),
            is_restored: self.keeps_vectors_of(definition),
            is_indexed_later: definition.has_misfits,
            has_default: false,
        };
        Ok(())
    }

    pub(super) fn setup(
        &self,
        policy: Option<Policy>,
        definition: Option<Definition>,
        existing: Option<Collection>,
    ) -> Result<Setup> {
        let mut indexed = Vec::new();
        if let Some(collection) = &existing {
            indexed.extend(collection.indexes()?.into_iter().map(|index| index.path));
            indexed.extend(
                collection
                    .planned_indexes()
                    .into_iter()
                    .map(|plan| plan.path),
            );
            let default = collection.default_vector_path();
            indexed.sort_by_key(|path| Some(path) != default.as_ref());
        }
        indexed.extend(
            policy
                .iter()
                .flat_map(Policy::indexes)
                .map(|index| index.path.clone()),
        );
        let mut setup = Setup {
            policy,
            partitions: self.partitions,
            later_indexes: Vec::new(),
            later_policy: None,
            default_vector_path: None,
            target: Target {
                indexed,
                has_default: existing
                    .as_ref()
                    .is_some_and(|own| own.default_vector_path().is_some()),
                ..Target::default()
            },
        };
        match definition {
            Some(definition) if existing.is_none() && setup.policy.is_none() => {
                self.restore(&definition, &mut setup)
                    .context("the export's definition")?;
            }
            Some(definition) => {
                let cause = if existing.is_some() {
                    "the collection exists"
                } else {
                    "--policy is given"
                };
                message(format_args!(
                    "The export's definition is not applied, since {cause}."
                ));
                let paths = definition.vector_paths();
                if self.keeps_vectors_of(&definition)
                    && paths.iter().all(|path| setup.target.indexed.contains(path))
                    && paths.is_empty() == setup.target.indexed.is_empty()
                {
                    setup.target = Target {
                        indexed: paths,
                        is_restored: true,
                        ..Target::default()
                    };
                }
            }
            None => {}
        }
        if !self.partition_key.is_empty() {
            let key = Policy::from_json(&json!({"partitionKey": {"paths": self.partition_key}}))?;
            let paths = key.partition_key_paths().unwrap_or_default();
            setup.policy = Some(setup.policy.unwrap_or_default().partition_key(paths)?);
        }
        Ok(setup)
    }
}
