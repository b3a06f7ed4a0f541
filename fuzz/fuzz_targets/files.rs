//! Any bytes as a user's file. The first chooses its name and how it starts, or else a real file to spoil.
#![no_main]

use chainleaf_fuzz::input::{Purpose, Reading, Source, Vectors, ids, notes};

const STARTS: [(&str, &[u8]); 16] = [
    ("a", b""),
    ("a.csv", b"id,d0,d1\n"),
    ("a.json", b"[{\"id\": 1, \"v\": "),
    ("a.json", b"{\"data\": [{\"v\": [1, 2]}"),
    ("a.json", b"{\"ids\": [1], \"embeddings\": [[1, 2]"),
    ("a.json", b"{\"embedding_dict\": {\"a\": [1, 2]"),
    ("a.json", b"{\"columns\": [\"v\"], \"data\": [["),
    ("a.txt", b"\xFF\xFE"),
    ("a.vec", b"2 3\n"),
    ("a.bin", b"2 1\na "),
    (
        "a.npy",
        b"\x93NUMPY\x01\x00\x40\x00{'descr': '<f4', 'fortran_order': True, 'shape': (",
    ),
    ("a.safetensors", b""),
    ("a.fbin", b""),
    ("a.ibin", b""),
    ("a.fvecs", b""),
    ("a.bvecs", b""),
];

macro_rules! fixtures {
    ($($path:literal),*) => {
        [$(($path, include_bytes!(concat!("../../cli/tests/fixtures/", $path)))),*]
    };
}

/// Random bytes would never get past the headers of these.
const FILES: [(&str, &[u8]); 10] = fixtures![
    "libraries/types.arrow",
    "libraries/types.arrows",
    "libraries/polars.arrow",
    "libraries/matrix.npz",
    "libraries/columns.npz",
    "libraries/labels.npy",
    "libraries/columns.safetensors",
    "troublesome/stream.arrow",
    "troublesome/id-to-vector.json",
    "troublesome/mongo.jsonl"
];

/// Each three bytes of `changes` are a position and what to put there.
fn spoilt(file: &[u8], changes: &[u8]) -> Vec<u8> {
    let mut bytes = file.to_vec();
    for &[low, high, byte] in changes.as_chunks().0.iter().take(4) {
        bytes[usize::from(u16::from_le_bytes([low, high])) % file.len()] = byte;
    }
    bytes
}

fn read(name: &str, bytes: &[u8], purpose: Purpose<'_>) -> Option<()> {
    let source = Source::from_reader(name, std::io::Cursor::new(bytes.to_vec())).ok()?;
    let mut rows = Vectors::open(source, &Reading::default(), purpose, "/embedding").ok()?;
    let _any_outcome = ids::guess(&rows.input);
    match purpose {
        Purpose::Truth => while rows.next_ids().ok()?.is_some() {},
        _ => while rows.next_vector().ok()?.is_some() {},
    }
    Some(())
}

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    let kind = usize::from(input.0) % (STARTS.len() + FILES.len());
    let (name, bytes) = match kind.checked_sub(STARTS.len()) {
        None => (STARTS[kind].0, [STARTS[kind].1, input.1].concat()),
        Some(file) => (FILES[file].0, spoilt(FILES[file].1, input.1)),
    };
    for purpose in [Purpose::ROWS, Purpose::Labels, Purpose::Truth] {
        notes::quietly(|| read(name, &bytes, purpose));
    }
});
