//! The README's examples. They have a process of their own, since they write where it runs.
#![cfg(test)]

mod keys;
mod vectors;

#[test]
fn the_readmes_examples_are_these_and_they_run() {
    let blocks = include_str!("../../../README.md").split("```rust").skip(1);
    let shown = blocks.map(|block| {
        block
            .split("```")
            .next()
            .unwrap()
            .trim()
            .replace("fn main", "pub fn main")
    });
    assert_eq!(
        Vec::from_iter(shown),
        [
            include_str!("keys.rs").trim(),
            include_str!("vectors.rs").trim()
        ]
    );

    let folder = tempfile::tempdir().unwrap();
    std::env::set_current_dir(&folder).unwrap();
    keys::main().unwrap();
    vectors::main().unwrap();
}
