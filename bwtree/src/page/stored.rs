//! Where a leaf is on disk.

use arrayvec::ArrayVec;
use chainleaf_lss::codec::Decoder;
use chainleaf_lss::{PageAddress, SequenceNumber};

/// The most fragments that a leaf has in format 1, and in any format unless the disk is short of
/// space.
pub(crate) const FRAGMENTS_USUAL_MAX: usize = 3;
/// The most fragments that a leaf can ever have, which bounds the reads that loading it takes.
const FRAGMENTS_MAX: usize = 8;
const LOCATION_BYTES_MAX: usize = 4 + FRAGMENTS_MAX * PageAddress::BYTES;

/// A leaf's copy on disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stored {
    /// The copy has every operation on the leaf up to this sequence number, and none after.
    pub through: SequenceNumber,
    /// Oldest first. Only a gap in the directory has none.
    pub fragments: ArrayVec<PageAddress, FRAGMENTS_MAX>,
    /// How many more puts and deletes later fragments may hold before the leaf is rewritten. They
    /// are written blindly, and each may hide an older row, so this bounds the dead bytes inside
    /// the leaf's live pages.
    pub overwrite_budget: u16,
    /// Much of the copy is old versions, so rewriting it frees space once no snapshot needs them.
    pub has_old_versions: bool,
    /// The leaf is known to have no rows as of `through`. The directory does not record this.
    pub is_vacant: bool,
}

/// A [`Stored`], encoded as a directory entry holds it.
pub(crate) type EncodedLocation = ArrayVec<u8, LOCATION_BYTES_MAX>;

impl Stored {
    /// A copy of one fragment.
    pub fn whole(through: SequenceNumber, address: PageAddress) -> Self {
        Self {
            through,
            fragments: [address].into_iter().collect(),
            ..Self::default()
        }
    }

    pub fn bytes(&self) -> u64 {
        self.fragments
            .iter()
            .map(|address| address.stored_bytes())
            .sum()
    }

    pub fn encode_location(&self) -> EncodedLocation {
        let mut location = EncodedLocation::new();
        location.extend(self.overwrite_budget.to_le_bytes());
        location.extend([self.has_old_versions.into(), self.fragments.len() as u8]);
        location.extend(self.fragments.iter().flat_map(|address| address.to_bytes()));
        location
    }

    /// Decodes a location from the front of `fields`. The encoding has no `through`, so that is
    /// zero in the result.
    pub fn decode_location(fields: &mut Decoder<'_>) -> Option<Self> {
        let (overwrite_budget, has_old_versions) = (fields.u16()?, fields.u8()? != 0);
        let count = Some(fields.u8()?.into()).filter(|&count| count <= FRAGMENTS_MAX)?;
        let fragments = (0..count).map(|_| PageAddress::decode(fields));
        Some(Self {
            fragments: fragments.collect::<Option<_>>()?,
            overwrite_budget,
            has_old_versions,
            ..Self::default()
        })
    }
}
