//! Checks that `include/chainleaf.h` is up to date. With `CHAINLEAF_WRITE_HEADER` set, the test
//! rewrites the header.
#![cfg(test)]

use std::path::Path;

#[test]
fn the_header_is_what_cbindgen_makes_of_the_source() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap();
    let builder = cbindgen::Builder::new().with_config(config);
    let mut made = Vec::new();
    builder
        .with_src(root.join("src/lib.rs"))
        .generate()
        .unwrap()
        .write(&mut made);
    let made = String::from_utf8(made)
        .unwrap()
        .replace("char * ", "char *")
        .replace("const const char **", "const char *const *");
    let path = root.join("include/chainleaf.h");
    if std::env::var_os("CHAINLEAF_WRITE_HEADER").is_some() {
        std::fs::write(&path, &made).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == made,
        "the header is out of date; run this test with CHAINLEAF_WRITE_HEADER=1"
    );
}
