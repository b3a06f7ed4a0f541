//! Which vector indexes a partition has at one time.

use chainleaf_vectorindex::Index;

use super::context::PartitionContext;
use crate::catalog::{Description, IndexDescription, Phase};
use crate::path::Path;
use crate::{Error, IndexOptions, Result};

#[derive(Clone)]
pub(super) struct PathIndex {
    pub path: Path,
    pub shard_key: Option<Path>,
    pub number: u32,
    pub phase: Phase,
    pub index: Index,
}

impl PathIndex {
    /// Whether writes go to it and searches may use it.
    pub fn is_active(&self) -> bool {
        matches!(self.phase, Phase::Filling { .. } | Phase::Ready)
    }

    fn description(&self) -> IndexDescription {
        IndexDescription {
            path: self.path.to_string(),
            shard_key: self.shard_key.as_ref().map(Path::to_string),
            number: self.number,
            phase: self.phase,
        }
    }
}

#[derive(Clone)]
pub(super) struct Layout {
    /// Its list of indexes holds only the drained ones. The others are in `indexes`.
    pub rest: Description,
    pub indexes: Vec<PathIndex>,
}

impl Layout {
    pub fn open(context: &PartitionContext, mut rest: Description) -> Result<Self> {
        let described: Vec<_> = rest
            .indexes
            .extract_if(.., |index| index.phase != Phase::Drained)
            .collect();
        let open = |IndexDescription {
                        path,
                        shard_key,
                        number,
                        phase,
                    }| {
            let index = Index::open(&context.database, &rest.index_name(number), &context.linker)?;
            Ok(PathIndex {
                path: Path::parse(&path)?,
                shard_key: shard_key.as_deref().map(Path::parse).transpose()?,
                number,
                phase,
                index,
            })
        };
        Ok(Self {
            indexes: described.into_iter().map(open).collect::<Result<_>>()?,
            rest,
        })
    }

    pub fn description(&self) -> Description {
        let mut description = self.rest.clone();
        description
            .indexes
            .extend(self.indexes.iter().map(PathIndex::description));
        description
    }

    pub fn active(&self) -> impl Iterator<Item = &PathIndex> {
        self.indexes.iter().filter(|index| index.is_active())
    }

    /// What [`Prepared`](super::Prepared) needs to know of each index.
    pub fn shapes(&self) -> impl Iterator<Item = (&Path, Option<&IndexOptions>)> {
        self.indexes.iter().map(|index| {
            (
                &index.path,
                index.is_active().then(|| index.index.options()),
            )
        })
    }

    /// The index on `path`, or else the only one.
    pub fn find(&self, path: Option<&str>) -> Result<&PathIndex> {
        let mut fitting = self
            .active()
            .filter(|index| path.is_none_or(|path| index.path.as_str() == path));
        fitting
            .next()
            .filter(|_| fitting.next().is_none())
            .ok_or_else(|| Error::NoSuchIndex {
                wanted: path.map(str::to_owned),
                indexed: self.active().map(|index| index.path.to_string()).collect(),
            })
    }

    /// The same, with the index of this `number` moved on to `phase`.
    pub fn with_phase(&self, number: u32, phase: Phase) -> Self {
        let mut layout = self.clone();
        layout
            .indexes
            .iter_mut()
            .filter(|index| index.number == number)
            .for_each(|index| index.phase = phase);
        let drained = layout
            .indexes
            .extract_if(.., |index| index.phase == Phase::Drained);
        layout
            .rest
            .indexes
            .extend(drained.map(|index| index.description()));
        layout
    }
}
