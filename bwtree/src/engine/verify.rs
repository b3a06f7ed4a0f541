//! Reads everything that a checkpoint refers to, names what is damaged, and checks the tree in memory.

use std::sync::Arc;

use chainleaf_lss::{Checkpoint, PageAddress, ReadMode, SegmentReader, SegmentTable};

use super::Engine;
use super::fetch::block_on;
use super::root::Root;
use crate::delta_runs::{Block, BlockIndex, DeltaRun};
use crate::directory::Chunk;
use crate::page::{Fragment, KeyRange, OwnedRange, Stored, expand};
use crate::tree::{Space, SpaceId};
use crate::{Damage, Error, Result, StorageError};

/// The most leaves that are read together.
const BATCH_LEAVES_MAX: usize = 64;

/// What [`Database::verify`](crate::Database::verify) read and found sound.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// The leaves on disk.
    pub leaves: u64,
    /// The bytes of those leaves, of the directory chunks that point to them, and of delta runs.
    pub bytes: u64,
}

/// What a directory entry points to.
pub(super) enum Found {
    Leaf(Stored),
    Chunk(Stored),
    DamagedChunk(PageAddress),
}

type Visit<'v> = dyn FnMut(OwnedRange, Found) -> Result<()> + 'v;
type OnDamage<'v> = dyn FnMut(SpaceId, Damage, PageAddress) -> Result<()> + 'v;

/// The bytes of a page, or `None` if it is damaged.
fn unless_damaged<T>(read: chainleaf_lss::Result<T>) -> Result<Option<T>> {
    match read {
        Err(StorageError::Damaged { .. }) => Ok(None),
        read => Ok(Some(read?)),
    }
}

/// Gives `visit` everything under `root`, in order of key. It reads every chunk from `pages`.
pub(super) fn walk_directory(
    pages: &SegmentReader,
    root: &Chunk,
    visit: &mut Visit<'_>,
) -> Result<()> {
    walk_chunk(pages, root, KeyRange::ALL, visit)
}

fn walk_chunk(
    pages: &SegmentReader,
    chunk: &Chunk,
    own: KeyRange<'_>,
    visit: &mut Visit<'_>,
) -> Result<()> {
    for index in 0..chunk.len() {
        let range = chunk.range(index, own);
        let Some(level) = chunk.level.checked_sub(1) else {
            visit(range, Found::Leaf(chunk.stored(index)))?;
            continue;
        };
        let address = chunk.child(index);
        // The bytes may be corrupted in transit, so a chunk counts as damaged only after two failed
        // reads.
        let read = || block_on(pages.read_one(address, ReadMode::Blocking));
        let bytes = unless_damaged(read().or_else(|_| read()))?;
        match bytes.and_then(|bytes| Chunk::decode(&bytes, level, range.range())) {
            Some(child) => {
                walk_chunk(pages, &child, range.range(), visit)?;
                visit(range, Found::Chunk(chunk.stored(index)))?;
            }
            None => visit(range, Found::DamagedChunk(address))?,
        }
    }
    Ok(())
}

fn describe(
    pages: &SegmentReader,
    keyspace: &str,
    range: KeyRange<'_>,
    page: PageAddress,
) -> Damage {
    let ((path, offset), range) = (pages.locate(page), range.to_owned());
    Damage {
        part: None,
        keyspace: keyspace.to_owned(),
        start: range.low,
        end: range.high,
        path,
        offset,
    }
}

/// Reads `leaves` together, and returns the range and the last damaged fragment of each that has one.
fn damaged_leaves(
    pages: &SegmentReader,
    checkpoint: &Checkpoint,
    leaves: Vec<(OwnedRange, Stored)>,
) -> Result<Vec<(OwnedRange, PageAddress)>> {
    let addresses = leaves
        .iter()
        .flat_map(|(_, stored)| stored.fragments.clone());
    let mut reads = pages
        .read(&addresses.collect::<Vec<_>>(), ReadMode::Blocking)
        .into_iter();
    let mut found = Vec::new();
    for (range, stored) in leaves {
        let mut damaged = None;
        for (index, read) in reads.by_ref().take(stored.fragments.len()).enumerate() {
            let address = stored.fragments[index];
            // Reading many together can fail where reading one does not, as when descriptors run out.
            let alone = |_| block_on(pages.read_one(address, ReadMode::Blocking));
            let is_sound = unless_damaged(block_on(read).or_else(alone))?.is_some_and(|bytes| {
                let through = checkpoint.cut.sequence;
                expand(&bytes).is_some_and(|bytes| {
                    Fragment::decode(&bytes, index, range.range(), through).is_some()
                })
            });
            damaged = if is_sound { damaged } else { Some(address) };
        }
        found.extend(damaged.map(|address| (range, address)));
    }
    Ok(found)
}

/// Reads all of `run`, and returns the range and the address of each page that is damaged.
fn damaged_pages_of(
    run: &DeltaRun,
    pages: &SegmentReader,
) -> Result<Vec<(OwnedRange, PageAddress)>> {
    let alone = |address| block_on(pages.read_one(address, ReadMode::Blocking));
    let own = run.range.range();
    let read_index = |address| -> Result<_> {
        let bytes = unless_damaged(alone(address).or_else(|_| alone(address)))?;
        Ok(bytes.and_then(|bytes| BlockIndex::decode(&bytes, own)))
    };
    let [first, spare] = run.index_addresses;
    let Some(index) = read_index(first)?.or(read_index(spare)?) else {
        return Ok(vec![(run.range.clone(), first)]);
    };
    let addresses: Vec<_> = index.span(own).map(|block| index.address(block)).collect();
    let mut found = Vec::new();
    for (block, read) in pages
        .read(&addresses, ReadMode::Blocking)
        .into_iter()
        .enumerate()
    {
        let (address, range) = (addresses[block], index.range(block, own));
        let bytes = unless_damaged(block_on(read).or_else(|_| alone(address)))?;
        let decoded = bytes.and_then(|bytes| Block::decode(&bytes, range.clone(), run.through));
        found.extend(decoded.is_none().then_some((range, address)));
    }
    Ok(found)
}

impl Engine {
    pub(super) fn decode_root(&self, checkpoint: &Checkpoint) -> Result<Root> {
        let malformed = || {
            self.store
                .reject_checkpoint("its list of keyspaces is malformed")
        };
        Ok(Root::decode(&checkpoint.root).ok_or_else(malformed)?)
    }

    /// Fails at the first damage in the last checkpoint, or the first broken invariant of the tree
    /// in memory.
    pub fn verify(&self) -> Result<Verified> {
        let pinned = self.store.pin_checkpoint()?;
        let verified = self.verify_pages(&pinned.checkpoint, self.store.pages())?;
        drop(pinned);
        let members = self.catalog.lock().members.clone();
        for member in members.into_values() {
            let (_no_page_merges, keyspace) = (self.flusher.lock(), member.definition.name);
            self.tree
                .check(&member.space)
                .map_err(|reason| Error::Inconsistent { keyspace, reason })?;
        }
        Ok(verified)
    }

    /// Fails at the first damage in what `checkpoint` refers to, as read from `pages`.
    pub fn verify_pages(&self, checkpoint: &Checkpoint, pages: &SegmentReader) -> Result<Verified> {
        let root = self.decode_root(checkpoint)?;
        let fail = &mut |_, damage: Damage, _| Err(damage.to_error().into());
        let (leaves, segments) = self.scan_pages(checkpoint, &root, pages, fail)?;
        let listed = |id| checkpoint.segments.get(id).live_bytes;
        let is_counted = match root.has_leaked {
            true => segments
                .iter()
                .all(|(id, used)| used.live_bytes <= listed(id)),
            false => {
                segments
                    .iter()
                    .all(|(id, used)| used.live_bytes == listed(id))
                    && segments.total().live_bytes == checkpoint.segments.total().live_bytes
            }
        };
        if !is_counted {
            let reason = "its count of each segment's live bytes is wrong";
            return Err(self.store.reject_checkpoint(reason).into());
        }
        segments
            .iter()
            .try_for_each(|(id, _)| pages.check_header(id))?;
        Ok(Verified {
            leaves,
            bytes: segments.total().live_bytes,
        })
    }

    /// Reads every page of the last checkpoint, and returns all the damage.
    pub fn find_damage(&self) -> Result<Vec<Damage>> {
        let (pinned, mut found) = (self.store.pin_checkpoint()?, Vec::new());
        let mut root = self.decode_root(&pinned.checkpoint)?;
        // The name of a dropped keyspace may have been given to a new one.
        let catalog = self.catalog.lock();
        root.keyspaces.retain(|keyspace| {
            let member = catalog.members.get(&keyspace.definition.id);
            member.is_some_and(|member| !member.definition.dropped)
        });
        drop(catalog);
        self.scan_pages(
            &pinned.checkpoint,
            &root,
            self.store.pages(),
            &mut |id, damage, page| {
                let range = KeyRange {
                    low: &damage.start,
                    high: damage.end.as_deref(),
                };
                self.directory.notice_damage(id, range, page);
                found.push(damage);
                Ok(())
            },
        )?;
        found.sort_by(|a, b| (&a.keyspace, &a.start).cmp(&(&b.keyspace, &b.start)));
        Ok(found)
    }

    /// Reads every page under `root`. Returns the number of leaves, and the live bytes that it
    /// found in each segment.
    fn scan_pages(
        &self,
        checkpoint: &Checkpoint,
        root: &Root,
        pages: &SegmentReader,
        on_damage: &mut OnDamage<'_>,
    ) -> Result<(u64, SegmentTable)> {
        let (mut count, mut segments) = (0, SegmentTable::default());
        for keyspace in &root.keyspaces {
            let (id, name) = (keyspace.definition.id, &keyspace.definition.name);
            let mut report =
                |range: KeyRange<'_>, page| on_damage(id, describe(pages, name, range, page), page);
            for (range, &page) in keyspace.losses.iter() {
                report(range, page)?;
            }
            let mut damaged_parts = Vec::new();
            for run in &keyspace.runs {
                for (id, bytes) in run.segments() {
                    segments.adjust(id, bytes);
                }
                let found = damaged_pages_of(run, pages)?.into_iter();
                damaged_parts.extend(found.map(|(range, page)| (run, range, page)));
            }
            let (mut batch, mut batch_bytes) = (Vec::new(), 0);
            walk_directory(pages, &keyspace.chunk, &mut |range, found| {
                let (stored, is_leaf) = match found {
                    Found::DamagedChunk(page) => return report(range.range(), page),
                    Found::Chunk(stored) => (stored, false),
                    Found::Leaf(stored) => (stored, true),
                };
                stored
                    .fragments
                    .iter()
                    .for_each(|&address| segments.retain(address));
                if !is_leaf {
                    return Ok(());
                }
                if stored.fragments.is_empty() && keyspace.losses.get(&range.low).is_none() {
                    return Err(self
                        .store
                        .reject_checkpoint("its directory of leaves has a gap")
                        .into());
                }
                let is_needed = |(run, part, _): &&(&Arc<DeltaRun>, OwnedRange, _)| {
                    (stored.fragments.first()).is_some_and(|&first| run.is_newer_than(first))
                        && !part.range().intersect(range.range()).is_empty()
                };
                if let Some(&(.., page)) = damaged_parts.iter().find(is_needed) {
                    report(range.range(), page)?;
                }
                (count, batch_bytes) = (count + 1, batch_bytes + stored.bytes());
                batch.push((range, stored));
                if batch.len() >= BATCH_LEAVES_MAX || batch_bytes >= self.staging_bytes() {
                    batch_bytes = 0;
                    for (range, page) in
                        damaged_leaves(pages, checkpoint, std::mem::take(&mut batch))?
                    {
                        report(range.range(), page)?;
                    }
                }
                Ok(())
            })?;
            for (range, page) in damaged_leaves(pages, checkpoint, batch)? {
                report(range.range(), page)?;
            }
        }
        Ok((count, segments))
    }

    /// The damage that a checkpoint records, and that reads and checks have found since the open.
    pub fn known_damage(&self) -> Vec<Damage> {
        let (known, catalog) = (self.directory.known_damage(), self.catalog.lock());
        let mut found = Vec::new();
        for (id, losses) in known {
            let Some(member) = catalog.members.get(&id).filter(|it| !it.definition.dropped) else {
                continue;
            };
            let name = &member.definition.name;
            found.extend(
                losses
                    .iter()
                    .map(|(range, &page)| describe(self.store.pages(), name, range, page)),
            );
        }
        found
    }

    /// The error for a read of keys in `range`, whose rows were in the damaged `page`.
    #[cold]
    pub(super) fn lost_keys_error(
        &self,
        space: &Space,
        range: KeyRange<'_>,
        page: PageAddress,
    ) -> Error {
        let catalog = self.catalog.lock();
        let member = catalog.members.get(&space.id);
        let name = member.map_or("", |member| &member.definition.name);
        describe(self.store.pages(), name, range, page)
            .to_error()
            .into()
    }
}
