//! Puts what was read from disk under a stub's deltas.

use super::consolidate::Pieces;
use super::delta::Origin;
use super::epoch::Guard;
use super::page::Frame;
use super::{Content, Place, Space, Tree};
use crate::page::{Fragment, Listing, Table};

/// The fragment at this index matched its checksum, but is not what its stub describes.
#[derive(Debug)]
pub(crate) struct Malformed(pub usize);

impl Tree {
    /// Replaces the stub at `place`, whose fragments have the bytes `fragments`, unless another
    /// thread changes it first. Either way the caller must find its leaf again.
    pub fn load<'g>(
        &'g self,
        space: &Space,
        place: Place<'g>,
        fragments: &[&[u8]],
        guard: &'g Guard,
    ) -> Result<(), Malformed> {
        let page = place.head.page();
        if page.content == Content::Directory {
            return self.load_directory(space, place, fragments[0], guard);
        }
        let frame = page.frame();
        let through = frame.stored.as_ref().ok_or(Malformed(0))?.through;
        let (mut rows, mut ops) = (&[][..], Vec::new());
        for (index, bytes) in fragments.iter().enumerate() {
            let fragment =
                Fragment::decode(bytes, index, frame.range, through).ok_or(Malformed(index))?;
            if index == 0 {
                rows = fragment.rows;
            }
            ops.extend(fragment.run.ops());
        }

        ops.extend(place.head.ops());
        let loaded = if ops.is_empty() {
            self.mapping
                .replace(place.id, place.head, frame.with_table(rows), guard)
                .is_some()
        } else {
            self.rebuild(
                space,
                place,
                frame,
                (Table::new(rows), ops),
                &self.horizon(),
                guard,
            )
        };
        self.counters.loads.add(loaded.into());
        Ok(())
    }

    fn load_directory<'g>(
        &'g self,
        space: &Space,
        place: Place<'g>,
        chunk: &[u8],
        guard: &'g Guard,
    ) -> Result<(), Malformed> {
        let whole = place.head.page().frame();
        let through = whole.stored.as_ref().ok_or(Malformed(0))?.through;
        let listings = Listing::decode_chunk(chunk, whole.range, through).ok_or(Malformed(0))?;
        let lows: Vec<&[u8]> = listings.iter().map(|listing| &listing.low[..]).collect();
        let ops = place.head.sorted_ops(|_| true);
        let pieces = Pieces::new(&ops);
        let build = |index: usize, frame: Frame<'_>| {
            let ops = pieces.within(frame.range);
            let stub = frame.into_stub(Content::Evicted, listings[index].stored.clone());
            stub.with_ops(&ops, Origin::Moved(place.head.floor()))
        };
        self.split(space, place, &whole, &lows, build, guard);
        Ok(())
    }
}
