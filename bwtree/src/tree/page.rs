//! The base page, at the bottom of a chain.
//!
//! Its bytes are, in order: space for a [`Dense`] (resident leaves only), its low and high fences,
//! the address of a damaged page whose rows it has lost (if any), the addresses of its fragments on
//! disk, and its table.

use chainleaf_lss::codec::Decoder;
use chainleaf_lss::sync::Ordering::Relaxed;
use chainleaf_lss::sync::relaxed::{AtomicBool, AtomicU8};
use chainleaf_lss::{PageAddress, SequenceNumber};

use super::ids::{PageId, SpaceId};
use super::node::{Draft, Page};
use crate::page::{Dense, IdKey, KeyRange, Row, Seek, Stored, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    /// A leaf whose rows are here.
    Rows,
    /// A stub: a leaf whose rows are on disk.
    Evicted,
    /// A range stub: adjacent leaves on disk whose addresses only the directory has. It takes
    /// deltas like one leaf, and expanding it splits it into smaller stubs. Its [`Stored`] has no
    /// fragments.
    Range,
    /// An inner page. Its table maps the low fence of each child but the first to the child's id.
    Children,
}

#[derive(Debug)]
pub(crate) struct PageHeader {
    /// The lowest sequence number at which a read without a snapshot may read this page.
    pub floor: SequenceNumber,
    stored_through: SequenceNumber,
    pub space: SpaceId,
    /// The page that starts at the high fence.
    pub right: Option<PageId>,
    first_child: Option<PageId>,
    table_at: u16,
    low_len: u16,
    high_len: u16,
    overwrite_budget: u16,
    /// See [`PageMeta::filterings`].
    pub filterings: u16,
    /// Zero for a leaf.
    pub level: u8,
    pub content: Content,
    /// How many more passes of the eviction clock the page survives untouched, and [`PROTECTED`](super::clock::PROTECTED).
    heat: AtomicU8,
    is_dense: bool,
    fragment_count: u8,
    has_old_versions: bool,
    is_vacant: bool,
    is_lost: bool,
    /// Set while a thread copies a large chain on this page, so that others do not copy it too.
    is_claimed: AtomicBool,
}

impl PageHeader {
    pub fn is_resident_leaf(&self) -> bool {
        self.content == Content::Rows
    }

    pub fn heat(&self) -> u8 {
        self.heat.load(Relaxed)
    }

    /// Returns whether this call got the claim. A claim only avoids duplicate work, so it needs no
    /// memory ordering.
    pub fn try_claim(&self) -> bool {
        !self.is_claimed() && !self.is_claimed.swap(true, Relaxed)
    }

    pub fn is_claimed(&self) -> bool {
        self.is_claimed.load(Relaxed)
    }

    pub fn drop_claim(&self) {
        self.is_claimed.store(false, Relaxed);
    }

    /// Whether the rows have changes that no copy on disk has.
    pub fn is_unwritten(&self) -> bool {
        self.content == Content::Rows && self.fragment_count == 0
    }

    /// Whether this is a *vacant* stub: one whose copy on disk is known to have no rows at sequence
    /// number `at`.
    #[inline]
    pub fn is_vacant_at(&self, at: SequenceNumber) -> bool {
        self.is_vacant && self.content != Content::Rows && self.stored_through <= at
    }

    /// Writes only on a change, so that readers of a hot page do not fight over its cache line.
    #[inline]
    pub fn set_heat(&self, heat: u8) {
        if self.heat.load(Relaxed) != heat {
            self.heat.store(heat, Relaxed);
        }
    }
}

/// Everything about a page but its content.
#[derive(Clone, Debug)]
pub(crate) struct PageMeta<'a> {
    pub space: SpaceId,
    pub level: u8,
    pub range: KeyRange<'a>,
    pub right: Option<PageId>,
    pub floor: SequenceNumber,
    pub heat: u8,
    /// `None` if the rows have changes that are not on disk.
    pub stored: Option<Stored>,
    /// The damaged page that had this leaf's rows. The leaf then knows only the keys that have been
    /// put or deleted since, and keeps those deletes as operations.
    pub lost: Option<PageAddress>,
    /// A wrapping count of the times that expiry or a filter has changed the rows. Such a change has no
    /// sequence number, so only this tells a flush that its copy is out of date.
    pub filterings: u16,
}

/// A child of an inner page, and its low fence.
pub(crate) type Child = (Vec<u8>, PageId);

impl<'a> PageMeta<'a> {
    /// The metadata of the only page on its level.
    pub fn whole(space: SpaceId, level: u8) -> Self {
        let (range, floor) = (KeyRange::ALL, SequenceNumber::ZERO);
        Self {
            space,
            level,
            range,
            right: None,
            floor,
            heat: 0,
            stored: None,
            lost: None,
            filterings: 0,
        }
    }

    pub fn with_rows<'g>(&self, rows: &[Row<'_>]) -> Draft<'g> {
        self.build(Content::Rows, None, Table::encoded_len(rows), |out| {
            Table::encode(rows, out)
        })
    }

    pub fn with_table<'g>(&self, table: &[u8]) -> Draft<'g> {
        self.build(Content::Rows, None, table.len(), |out| {
            out.copy_from_slice(table)
        })
    }

    /// The stub of `stored`, as an evicted leaf or a range stub.
    pub fn into_stub<'g>(mut self, content: Content, stored: Stored) -> Draft<'g> {
        self.floor = self.floor.max(stored.through);
        self.stored = Some(stored);
        self.build(content, None, 0, |_| ())
    }

    pub fn with_children<'g>(&self, children: &[Child]) -> Draft<'g> {
        let ids: Vec<[u8; 4]> = children
            .iter()
            .map(|(_, id)| id.index().to_le_bytes())
            .collect();
        let rows = children.iter().zip(&ids).skip(1);
        let rows: Vec<Row> = rows
            .map(|((low, _), id)| Row {
                key: low[..].into(),
                value: id,
            })
            .collect();
        let encode = |out: &mut [u8]| Table::encode(&rows, out);
        self.build(
            Content::Children,
            Some(children[0].1),
            Table::encoded_len(&rows),
            encode,
        )
    }

    fn build<'g>(
        &self,
        content: Content,
        first_child: Option<PageId>,
        table_len: usize,
        write_table: impl FnOnce(&mut [u8]),
    ) -> Draft<'g> {
        let (low, high) = (self.range.low, self.range.high_fence());
        let fragments = self
            .stored
            .as_ref()
            .map_or(&[][..], |stored| &stored.fragments);
        let low_at = low_at(content);
        let addresses_at = low_at + low.len() + high.len();
        let address_count = usize::from(self.lost.is_some()) + fragments.len();
        let table_at = addresses_at + address_count * PageAddress::BYTES;
        Draft::from_bytes(table_at + table_len, |bytes| {
            let (front, table) = bytes.split_at_mut(table_at);
            write_table(table);
            let dense = (content == Content::Rows)
                .then(|| Dense::of(table))
                .flatten();
            if let Some(dense) = dense {
                front[..low_at].copy_from_slice(&dense.to_bytes());
            }
            front[low_at..][..low.len()].copy_from_slice(low);
            front[low_at + low.len()..addresses_at].copy_from_slice(high);
            for (out, address) in front[addresses_at..]
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(self.lost.iter().chain(fragments))
            {
                *out = address.to_bytes();
            }
            let stored = self.stored.as_ref();
            PageHeader {
                floor: self.floor,
                filterings: self.filterings,
                stored_through: stored.map_or(SequenceNumber::ZERO, |stored| stored.through),
                space: self.space,
                right: self.right,
                first_child,
                table_at: table_at as u16,
                low_len: low.len() as u16,
                high_len: high.len() as u16,
                overwrite_budget: stored.map_or(0, |stored| stored.overwrite_budget),
                level: self.level,
                content,
                heat: AtomicU8::new(self.heat),
                is_dense: dense.is_some(),
                fragment_count: fragments.len() as u8,
                has_old_versions: stored.is_some_and(|stored| stored.has_old_versions),
                is_vacant: stored.is_some_and(|stored| stored.is_vacant),
                is_lost: self.lost.is_some(),
                is_claimed: AtomicBool::new(false),
            }
        })
    }
}

#[inline]
fn low_at(content: Content) -> usize {
    if content == Content::Rows {
        Dense::BYTES
    } else {
        0
    }
}

fn child_id(value: &[u8]) -> Option<PageId> {
    PageId::from_index(Decoder::new(value).u32()?)
}

impl<'g> Page<'g> {
    #[inline]
    pub fn range(self) -> KeyRange<'g> {
        let (low, rest) = self.bytes[low_at(self.content)..].split_at(self.low_len.into());
        KeyRange::from_fences(low, &rest[..self.high_len.into()])
    }

    #[inline]
    pub fn table_bytes(self) -> &'g [u8] {
        &self.bytes[self.table_at.into()..]
    }

    /// The rows. A stub has none.
    #[inline]
    pub fn table(self) -> Table<'g> {
        Table::new(self.table_bytes())
    }

    /// The value of `key`, if the leaf's keys are consecutive ids and it is one of them.
    #[inline(always)]
    pub fn dense_value(self, key: IdKey) -> Option<&'g [u8]> {
        self.dense()?.get(self.table_bytes(), key)
    }

    #[inline(always)]
    pub fn dense(self) -> Option<Dense> {
        Dense::from_bytes(self.bytes.first_chunk().filter(|_| self.is_dense)?)
    }

    pub fn stored(self) -> Option<Stored> {
        let len = usize::from(self.fragment_count) * PageAddress::BYTES;
        let mut fields = Decoder::new(&self.bytes[usize::from(self.table_at) - len..][..len]);
        (len > 0 || self.content == Content::Range).then(|| Stored {
            through: self.stored_through,
            fragments: std::iter::from_fn(|| PageAddress::decode(&mut fields)).collect(),
            overwrite_budget: self.overwrite_budget,
            has_old_versions: self.has_old_versions,
            is_vacant: self.is_vacant,
        })
    }

    /// See [`PageMeta::lost`].
    #[inline]
    pub fn lost(self) -> Option<PageAddress> {
        if !self.is_lost {
            return None;
        }
        let at = low_at(self.content) + usize::from(self.low_len) + usize::from(self.high_len);
        PageAddress::decode(&mut Decoder::new(&self.bytes[at..]))
    }

    /// The size of the content, wherever it is. That of a range stub is not known, and counts as zero.
    pub fn content_bytes(self) -> usize {
        match self.content {
            Content::Rows | Content::Children => self.table_bytes().len(),
            _ => self.stored().map_or(0, |stored| stored.bytes() as usize),
        }
    }

    pub fn meta(self) -> PageMeta<'g> {
        PageMeta {
            space: self.space,
            level: self.level,
            range: self.range(),
            right: self.right,
            floor: self.floor,
            heat: self.heat(),
            stored: self.stored(),
            lost: self.lost(),
            filterings: self.filterings,
        }
    }

    /// The child of an inner page under which `seek` lies.
    #[inline]
    pub fn child(self, seek: Seek<'_>) -> Option<PageId> {
        let table = self.table();
        match table.count_reached(seek).checked_sub(1) {
            Some(index) => child_id(table.row(index).value),
            None => self.first_child,
        }
    }

    /// This inner page with the `added` children, if `fits` accepts the resulting rows. `added` is
    /// in order of key, and none of them becomes the page's first child.
    pub fn with_more_children<'d>(
        self,
        added: &[&Child],
        fits: impl FnOnce(&[Row<'_>]) -> bool,
    ) -> Option<Draft<'d>> {
        let table = self.table();
        let ids: Vec<_> = added
            .iter()
            .map(|(_, id)| id.index().to_le_bytes())
            .collect();
        let mut rows = Vec::with_capacity(table.len() + added.len());
        let mut copied = 0;
        for ((low, _), id) in added.iter().zip(&ids) {
            let rank = table.rank(low);
            rows.extend(table.rows(copied..rank));
            rows.push(Row {
                key: low[..].into(),
                value: id,
            });
            copied = rank;
        }
        rows.extend(table.rows(copied..table.len()));
        let encode = |out: &mut [u8]| Table::encode(&rows, out);
        fits(&rows).then(|| {
            self.meta().build(
                Content::Children,
                self.first_child,
                Table::encoded_len(&rows),
                encode,
            )
        })
    }

    pub fn children(self) -> Vec<Child> {
        let first = self.first_child.map(|id| (self.range().low.to_vec(), id));
        let rows = self.table().rows(0..self.table().len());
        let rest = rows.filter_map(|row| Some((row.key.to_vec(), child_id(row.value)?)));
        first.into_iter().chain(rest).collect()
    }
}
