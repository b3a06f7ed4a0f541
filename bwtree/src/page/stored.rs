//! Where a leaf is on disk, and the directory chunks in which a checkpoint lists that.

use arrayvec::ArrayVec;
use chainleaf_lss::codec::{Decoder, Encoder};
use chainleaf_lss::{PageAddress, SequenceNumber};

use super::KeyRange;

/// The most reads that loading one leaf can take.
const FRAGMENTS_MAX: usize = 3;

/// A leaf's copy on disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stored {
    /// The copy has every operation on the leaf up to this one, and none after.
    pub through: SequenceNumber,
    /// Oldest first, and never empty.
    pub fragments: ArrayVec<PageAddress, FRAGMENTS_MAX>,
    /// How many more puts and deletes further fragments may hold. Each can hide a row unseen, so
    /// this bounds the dead bytes that the leaf keeps alive.
    pub credit: u16,
    /// Much of the copy is old versions, kept for a snapshot.
    pub has_history: bool,
}

impl Stored {
    /// A copy of one fragment.
    pub fn whole(through: SequenceNumber, address: PageAddress) -> Self {
        let fragments = [address].into_iter().collect();
        Self {
            through,
            fragments,
            credit: 0,
            has_history: false,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.fragments
            .iter()
            .map(|address| address.stored_bytes())
            .sum()
    }
}

/// One leaf in a directory chunk. It reaches up to the next one's low fence.
#[derive(Clone, Debug)]
pub(crate) struct Listing {
    pub low: Vec<u8>,
    pub stored: Stored,
}

impl Listing {
    pub fn encode_chunk(listings: &[Self]) -> Vec<u8> {
        let mut out = Vec::new();
        for Self { low, stored } in listings {
            out.put_u16(low.len() as u16);
            out.extend_from_slice(low);
            out.put_u16(stored.credit);
            out.push(stored.has_history.into());
            out.push(stored.fragments.len() as u8);
            out.extend(
                stored
                    .fragments
                    .iter()
                    .flat_map(|address| address.to_bytes()),
            );
        }
        out
    }

    /// Decodes a chunk whose leaves tile `range` and are complete `through` that operation.
    pub fn decode_chunk(
        bytes: &[u8],
        range: KeyRange<'_>,
        through: SequenceNumber,
    ) -> Option<Vec<Self>> {
        let (mut fields, mut listings) = (Decoder::new(bytes), Vec::new());
        while !fields.is_empty() {
            let low_len =
                Some(fields.u16()?.into()).filter(|&len| len <= crate::FENCE_BYTES_MAX)?;
            let low = fields.bytes(low_len)?.to_vec();
            let (credit, has_history) = (fields.u16()?, fields.u8()? != 0);
            let count = Some(fields.u8()?.into()).filter(|n| (1..=FRAGMENTS_MAX).contains(n))?;
            let fragments = (0..count).map(|_| PageAddress::decode(&mut fields));
            let fragments = fragments.collect::<Option<_>>()?;
            listings.push(Self {
                low,
                stored: Stored {
                    through,
                    fragments,
                    credit,
                    has_history,
                },
            });
        }
        let tiles = listings.first()?.low == range.low
            && range.ends_after(&listings.last()?.low)
            && listings.is_sorted_by(|left, right| left.low < right.low);
        tiles.then_some(listings)
    }
}
