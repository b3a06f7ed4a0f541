//! The header of a log record.
//!
//! The header has a CRC of its own, which also covers its file number and offset. So a header can
//! be recognised without trusting its length field, and a copy of a record inside a stored value is
//! never mistaken for a real one.

use super::SequenceNumber;
use crate::codec::Decoder;

/// The longest payload of one record.
pub const RECORD_BYTES_MAX: usize = 1 << 30;
pub(super) const RECORD_HEADER_BYTES: usize = 24;

#[derive(Clone, Copy, Debug)]
pub(super) struct RecordHeader {
    pub sequence: SequenceNumber,
    /// This record's sequence number minus that of the last synced record, when this one was
    /// appended. `u32::MAX` means that much or more.
    pub sync_lag: u32,
    pub payload_bytes: u32,
    pub payload_crc: u32,
}

fn checksum(file: u64, offset: u64, fields: &[u8]) -> u32 {
    let mut covered = [0; 16 + RECORD_HEADER_BYTES - 4];
    covered[..8].copy_from_slice(&file.to_le_bytes());
    covered[8..16].copy_from_slice(&offset.to_le_bytes());
    covered[16..].copy_from_slice(fields);
    crate::checksum::of(&[&covered])
}

impl RecordHeader {
    pub fn encode(self, file: u64, offset: u64) -> [u8; RECORD_HEADER_BYTES] {
        let mut bytes = [0; RECORD_HEADER_BYTES];
        bytes[..8].copy_from_slice(&self.sequence.0.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.sync_lag.to_le_bytes());
        bytes[12..16].copy_from_slice(&self.payload_bytes.to_le_bytes());
        bytes[16..20].copy_from_slice(&self.payload_crc.to_le_bytes());
        let crc = checksum(file, offset, &bytes[..20]);
        bytes[20..].copy_from_slice(&crc.to_le_bytes());
        bytes
    }

    /// The header at the front of `bytes`, if it is intact and its number is `plausible`.
    pub fn decode(
        bytes: &[u8],
        file: u64,
        offset: u64,
        plausible: impl FnOnce(SequenceNumber) -> bool,
    ) -> Option<Self> {
        let mut fields = Decoder::new(bytes);
        let header = Self {
            sequence: SequenceNumber(fields.u64()?),
            sync_lag: fields.u32()?,
            payload_bytes: fields.u32()?,
            payload_crc: fields.u32()?,
        };
        let intact = plausible(header.sequence)
            && header.payload_bytes as usize <= RECORD_BYTES_MAX
            && fields.u32()? == checksum(file, offset, &bytes[..20]);
        intact.then_some(header)
    }

    /// Whether record `earlier` was known to be synced when this one was appended.
    pub fn proves_synced(self, earlier: SequenceNumber) -> bool {
        self.sync_lag != u32::MAX && earlier.0 + u64::from(self.sync_lag) <= self.sequence.0
    }
}
