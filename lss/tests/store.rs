//! Segments, checkpoints and the directory lock.
#![cfg(test)]

use std::sync::Arc;

use chainleaf_lss::storage::simulated::{Fault, SimulatedDisk};
use chainleaf_lss::storage::{Access, LocalOptions, LocalStorage, Storage};
use chainleaf_lss::{
    Checkpoint, Error, Format, OpenMode, PageAddress, ReadMode, Recovery, SegmentTable, Store,
};
use pollster::block_on;

fn page(n: usize) -> Vec<u8> {
    (0..n * 37 % 9000).map(|i| (i * 7 + n) as u8).collect()
}

/// Writes `count` pages and publishes a checkpoint that refers to those from `first_live` on.
fn fill(storage: Arc<dyn Storage>, count: usize, first_live: usize) -> (Store, Vec<PageAddress>) {
    let (
        store,
        Recovery {
            replay, mut writer, ..
        },
    ) = Store::open(storage, OpenMode::Create, 1 << 16).unwrap();
    let log = replay.finish().unwrap();
    let addresses: Vec<_> = (0..count)
        .map(|n| writer.append(&page(n)).unwrap())
        .collect();
    let mut segments = SegmentTable::default();
    addresses[first_live..]
        .iter()
        .for_each(|&address| segments.retain(address));
    let unsynced = writer.seal(&mut segments).unwrap();
    log.append(b"a record, so that the cut starts a file")
        .unwrap();
    let checkpoint = Checkpoint {
        cut: log.cut(|_| ()).unwrap().0,
        segments,
        root: b"root".into(),
    };
    store.publish(&checkpoint, &unsynced, &log).unwrap();
    store.remove_superseded(&checkpoint, &unsynced).unwrap();
    (store, addresses)
}

fn assert_pages(store: &Store, addresses: &[PageAddress], first: usize, mode: ReadMode) {
    for (n, read) in (first..).zip(store.pages().read(&addresses[first..], mode)) {
        assert_eq!(*block_on(read).unwrap(), page(n));
    }
}

fn local(path: &std::path::Path, io_uring: bool, direct_io: bool) -> Arc<dyn Storage> {
    Arc::new(LocalStorage::new(
        path,
        LocalOptions {
            io_uring,
            read_only: false,
            direct_io,
        },
    ))
}

#[test]
fn every_io_mode_reads_back_more_pages_than_its_queue_holds() {
    for (io_uring, direct_io) in [(true, true), (true, false), (false, true), (false, false)] {
        let folder = tempfile::tempdir().unwrap();
        let (store, addresses) = fill(local(folder.path(), io_uring, direct_io), 700, 0);
        assert_pages(&store, &addresses, 0, ReadMode::Async);
        assert_pages(&store, &addresses, 699, ReadMode::Blocking);
        let mode = store.io_mode();
        assert!(mode.io_uring <= io_uring && mode.direct <= direct_io);
    }
}

#[test]
fn a_published_checkpoint_survives_power_loss_and_frees_dead_segments() {
    for seed in 0..20 {
        let disk = SimulatedDisk::new();
        let (_store, addresses) = fill(Arc::new(disk.clone()), 120, 100);
        let disk = disk.crash(seed);
        let (store, recovery) =
            Store::open(Arc::new(disk.clone()), OpenMode::Existing, 1 << 16).unwrap();
        assert_eq!(recovery.checkpoint.root, b"root");
        assert_pages(&store, &addresses, 100, ReadMode::Async);
        assert!(
            !disk
                .list()
                .unwrap()
                .iter()
                .any(|name| name.ends_with("-00000001"))
        );
    }
}

#[test]
fn concurrent_readers_of_a_page_share_one_read_and_outlast_a_cancelled_one() {
    let disk = SimulatedDisk::new();
    let (store, addresses) = fill(Arc::new(disk.clone()), 3, 0);
    disk.hold_reads();
    drop(store.pages().read(&addresses[2..], ReadMode::Async));
    std::thread::scope(|scope| {
        for _ in 0..4 {
            let read = store
                .pages()
                .read(&addresses[2..], ReadMode::Async)
                .remove(0);
            scope.spawn(move || assert_eq!(*block_on(read).unwrap(), page(2)));
        }
        assert_eq!(disk.release_reads(), 1);
    });
}

#[test]
fn a_flipped_or_truncated_page_is_an_error_that_names_its_file() {
    let damages: [fn(&mut Vec<u8>); 2] = [|file| file[50] ^= 4, |file| file.truncate(50)];
    for damage in damages {
        let disk = SimulatedDisk::new();
        let (store, addresses) = fill(Arc::new(disk.clone()), 2, 0);
        disk.tamper("segment-00000001", damage).unwrap();
        let read = store
            .pages()
            .read(&addresses[1..], ReadMode::Async)
            .remove(0);
        let message = block_on(read).unwrap_err().to_string();
        assert!(
            message.contains("segment-00000001 is damaged at offset 28"),
            "{message}"
        );
    }
}

#[test]
fn a_second_open_is_refused_until_the_first_ends() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Store::open(local(folder.path(), true, false), OpenMode::Create, 1 << 16);
    let first = open().unwrap();
    assert!(matches!(open(), Err(Error::Locked { .. })));
    drop(first);
    open().unwrap();
}

#[test]
fn opening_without_creating_leaves_no_trace() {
    let folder = tempfile::tempdir().unwrap();
    for path in [folder.path(), &folder.path().join("missing")] {
        let result = Store::open(local(path, true, false), OpenMode::Existing, 1 << 16);
        assert!(matches!(result, Err(Error::NotFound { .. })));
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_store_that_lost_its_checkpoint_is_not_mistaken_for_an_empty_one() {
    let disk = SimulatedDisk::new();
    drop(fill(Arc::new(disk.clone()), 3, 0));
    disk.remove("checkpoint").unwrap();
    let before = disk.list().unwrap();
    let message = Store::open(Arc::new(disk.clone()), OpenMode::Create, 1 << 16)
        .unwrap_err()
        .to_string();
    assert!(message.contains("checkpoint"), "{message}");
    assert_eq!(disk.list().unwrap(), before);
}

#[test]
fn a_newer_format_is_refused_by_its_version() {
    let disk = SimulatedDisk::new();
    drop(fill(Arc::new(disk.clone()), 3, 0));
    disk.tamper("checkpoint", |file| {
        file[8] = 9;
        let crc = crc32fast::hash(&file[..20]);
        file[20..24].copy_from_slice(&crc.to_le_bytes());
    })
    .unwrap();
    let result = Store::open(Arc::new(disk), OpenMode::Create, 1 << 16);
    assert!(matches!(
        result,
        Err(Error::UnknownVersion { found: 9, .. })
    ));
}

#[test]
fn an_address_that_claims_more_than_its_file_holds_is_refused_without_a_read() {
    let (store, addresses) = fill(Arc::new(SimulatedDisk::new()), 3, 0);
    let mut bytes = addresses[0].to_bytes();
    bytes[8..].fill(0xFF);
    let address = PageAddress::decode(&mut chainleaf_lss::codec::Decoder::new(&bytes)).unwrap();
    let before = store.io_stats().reads;
    let read = store.pages().read(&[address], ReadMode::Blocking).remove(0);
    assert!(
        pollster::block_on(read)
            .unwrap_err()
            .to_string()
            .contains("ends inside a page")
    );
    assert!(store.io_stats().read_bytes < 1 << 20 && store.io_stats().reads <= before + 1);
}

#[test]
fn the_last_number_for_a_segment_is_an_error_and_empties_no_file() {
    let (disk, last) = (SimulatedDisk::new(), format!("segment-{}", u32::MAX));
    drop(fill(Arc::new(disk.clone()), 3, 0));
    disk.create(&last, Access::Bytes)
        .unwrap()
        .write_at(0, b"pages")
        .unwrap();
    let (_store, mut recovery) =
        Store::open(Arc::new(disk.clone()), OpenMode::Existing, 1 << 16).unwrap();
    let message = recovery.writer.append(b"page").unwrap_err().to_string();
    assert!(message.contains("every number"), "{message}");
    assert_eq!(disk.open(&last, Access::Bytes).unwrap().size().unwrap(), 5);
}

#[test]
fn a_store_has_format_1_until_more_is_required_and_keeps_that_through_any_crash() {
    let format_after = |disk: &SimulatedDisk| {
        let opened = Store::open(Arc::new(disk.crash(1)), OpenMode::ReadOnly, 1 << 16);
        let (store, recovery) = opened.unwrap();
        assert_eq!(recovery.checkpoint.root, b"root");
        store.format()
    };
    for calls in 0.. {
        let disk = SimulatedDisk::new();
        let (store, _) = fill(Arc::new(disk.clone()), 3, 0);
        assert_eq!(store.format(), Format::V1);
        disk.inject(Some(Fault::PowerLossAt(disk.calls() + calls)));
        let raised = store.require_format(Format::V2);
        let format = format_after(&disk);
        if raised.is_ok() {
            assert!(calls > 3 && format == Format::V2);
            break;
        }
    }
}

#[test]
fn the_checkpoint_survives_the_loss_of_either_of_its_blocks() {
    for block in [0..4096, 4096..4120] {
        let disk = SimulatedDisk::new();
        drop(fill(Arc::new(disk.clone()), 3, 0));
        disk.tamper("checkpoint", |file| file[block].fill(0))
            .unwrap();
        let (_store, recovery) = Store::open(Arc::new(disk), OpenMode::Existing, 1 << 16).unwrap();
        assert_eq!(recovery.checkpoint.root, b"root");
    }
}
