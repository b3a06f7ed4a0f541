//! Any bytes as a user's file. The first chooses its name and how it starts.
#![no_main]

use chainleaf_fuzz::input::{Purpose, Reading, Source, Vectors, fields};

const KINDS: [(&str, &[u8]); 9] = [
    ("a", b""),
    ("a.csv", b"id,d0,d1\n"),
    ("a.json", b"[{\"id\": 1, \"v\": "),
    ("a.txt", b"\xFF\xFE"),
    (
        "a.npy",
        b"\x93NUMPY\x01\x00\x40\x00{'descr': '<f4', 'fortran_order': True, 'shape': (",
    ),
    ("a.fbin", b""),
    ("a.ibin", b""),
    ("a.fvecs", b""),
    ("a.bvecs", b""),
];

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    let (name, start) = KINDS[usize::from(input.0) % KINDS.len()];
    let open = |purpose| {
        let source =
            Source::from_reader(name, std::io::Cursor::new([start, input.1].concat())).ok()?;
        Vectors::open(source, &Reading::default(), purpose, "/embedding").ok()
    };
    if let Some(mut rows) = open(Purpose::Rows { id: "id" }) {
        let _any_outcome = fields::guess_id(&rows.input);
        while let Ok(Some(_)) = rows.next_vector() {}
    }
    if let Some(mut rows) = open(Purpose::Truth) {
        while let Ok(Some(_)) = rows.next_ids() {}
    }
});
