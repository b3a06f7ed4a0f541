//! The write-ahead log, through crashes and damage.
#![cfg(test)]

use std::sync::Arc;

use chainleaf_lss::storage::simulated::{Fault, SimulatedDisk};
use chainleaf_lss::storage::{LocalOptions, LocalStorage, Storage};
use chainleaf_lss::{Error, Log, OpenMode, Result, Store};

const FIRST_FILE: &str = "log-00000001";

fn open(disk: &SimulatedDisk) -> Result<(Store, Log, Vec<Vec<u8>>)> {
    open_on(Arc::new(disk.clone()))
}

fn open_on(storage: Arc<dyn Storage>) -> Result<(Store, Log, Vec<Vec<u8>>)> {
    let (store, mut recovery) = Store::open(storage, OpenMode::Create, 1 << 20)?;
    let mut records = Vec::new();
    while let Some((_, payload)) = recovery.replay.next_record()? {
        records.push(payload.to_vec());
    }
    Ok((store, recovery.replay.finish()?, records))
}

fn payloads(count: usize) -> Vec<Vec<u8>> {
    (0..count)
        .map(|n| vec![n as u8 + 1; 1 + n * 13 % 150])
        .collect()
}

fn synced_log(records: &[Vec<u8>]) -> SimulatedDisk {
    let disk = SimulatedDisk::new();
    let (_store, log, _) = open(&disk).unwrap();
    for record in records {
        log.sync_through(log.append(record).unwrap()).unwrap();
    }
    disk
}

#[test]
fn a_crash_leaves_a_prefix_with_every_synced_record_even_across_files() {
    let records = payloads(30);
    let mut lengths = std::collections::BTreeSet::new();
    for seed in 0..600 {
        let disk = SimulatedDisk::new();
        disk.map_windows_of([None, Some(700)][seed as usize % 2]);
        let (_store, log, _) = open(&disk).unwrap();
        for (n, record) in records.iter().enumerate() {
            let sequence = log.append(record).unwrap();
            match n {
                9 => log.sync_through(sequence).unwrap(),
                5 => (0..2).for_each(|_| log.cut(|_| ()).unwrap().1),
                15 | 22 => log.cut(|_| ()).unwrap().1,
                _ => log.write_through(sequence).unwrap(),
            }
            log.map_ahead();
        }
        let disk = disk.crash(seed);
        let (_store, log, mut found) = open(&disk).unwrap();
        assert!(
            found.len() >= 10 && records.starts_with(&found),
            "seed {seed}"
        );
        lengths.insert(found.len());

        log.sync_through(log.append(b"after").unwrap()).unwrap();
        found.push(b"after".to_vec());
        assert_eq!(open(&disk.crash(seed)).unwrap().2, found, "seed {seed}");
    }
    assert!(
        lengths.len() > 10,
        "the simulated disk tore too little: {lengths:?}"
    );
}

#[test]
fn a_last_record_that_is_truncated_zeroed_or_scrambled_at_any_byte_is_dropped_whole() {
    let records = payloads(4);
    let damages: [fn(&mut Vec<u8>, usize); 3] = [
        |file, at| file.truncate(at),
        |file, at| file[at..].fill(0),
        |file, at| file[at] ^= 0x10,
    ];
    for damage in damages {
        for from_end in 1..=records[3].len() + 24 {
            let disk = synced_log(&records);
            let end = 24
                + records
                    .iter()
                    .map(|record| 24 + record.len())
                    .sum::<usize>();
            disk.tamper(FIRST_FILE, |file| damage(file, end - from_end))
                .unwrap();
            assert_eq!(open(&disk).unwrap().2, records[..3]);
        }
    }
}

#[test]
fn damage_to_a_record_known_to_be_synced_names_the_file_and_offset() {
    let records = payloads(4);
    let second = 24 + 24 + records[0].len();
    for at in second..second + 24 + records[1].len() {
        let disk = synced_log(&records);
        disk.tamper(FIRST_FILE, |file| file[at] ^= 1).unwrap();
        let Err(Error::Damaged { path, offset, .. }) = open(&disk) else {
            panic!("a flip at {at} went unnoticed");
        };
        assert!(path.ends_with(FIRST_FILE));
        assert_eq!(offset, second as u64);
    }
}

#[test]
fn after_one_failed_sync_no_record_is_accepted() {
    let disk = SimulatedDisk::new();
    let (_store, log, _) = open(&disk).unwrap();
    let sequence = log.append(b"first").unwrap();
    log.write_through(sequence).unwrap();
    disk.inject(Some(Fault::ErrorAt(disk.calls())));
    assert!(matches!(
        log.sync_through(sequence),
        Err(Error::Io { action: "sync", .. })
    ));
    assert!(matches!(
        log.sync_through(sequence),
        Err(Error::Poisoned(_))
    ));
    assert!(matches!(log.append(b"second"), Err(Error::Poisoned(_))));
}

#[test]
fn a_full_disk_refuses_a_record_before_it_is_numbered_and_writes_all_that_it_took() {
    let disk = SimulatedDisk::new();
    let (_store, log, _) = open(&disk).unwrap();
    disk.set_capacity(Some(disk.used_bytes() + 5000));
    let records = payloads(200);
    let accepted = records.iter().map_while(|record| log.append(record).ok());
    let count = accepted.count();
    assert!((30..200).contains(&count) && log.last().0 == count as u64);
    log.sync_through(log.last()).unwrap();
    assert_eq!(open(&disk.crash(0)).unwrap().2, records[..count]);
}

#[test]
fn a_large_record_in_pieces_survives_a_failure_of_any_of_its_writes() {
    let pieces: [&[u8]; 3] = [&[1; 200_000], &[2; 200_000], &[3; 10]];
    for call in 1..6 {
        let disk = SimulatedDisk::new();
        let (_store, log, _) = open(&disk).unwrap();
        log.append(b"before").unwrap();
        disk.inject(Some(Fault::ErrorAt(disk.calls() + call)));
        let appended = log.append_pieces_if(&pieces, |_| Ok::<(), ()>(()));
        disk.inject(None);
        appended.unwrap().unwrap();
        log.sync_through(log.append(b"after").unwrap()).unwrap();
        let expected = [b"before".to_vec(), pieces.concat(), b"after".to_vec()];
        assert!(open(&disk.crash(0)).unwrap().2 == expected);
    }
}

#[test]
fn a_record_whose_write_failed_stays_queued_and_holds_up_later_ones() {
    let disk = SimulatedDisk::new();
    let (_store, log, _) = open(&disk).unwrap();
    let queued = log.append(b"queued").unwrap();
    disk.inject(Some(Fault::ErrorAt(disk.calls())));
    assert!(log.write_through(queued).is_err());
    disk.inject(Some(Fault::ErrorAt(disk.calls())));
    assert!(log.append(b"refused").is_err());
    log.sync_through(log.append(b"resumed").unwrap()).unwrap();
    assert_eq!(
        open(&disk.crash(0)).unwrap().2,
        [&b"queued"[..], b"resumed"]
    );
}

#[test]
fn one_sync_serves_every_record_that_waits() {
    let disk = SimulatedDisk::new();
    let (store, log, _) = open(&disk).unwrap();
    let waiting: Vec<_> = payloads(8)
        .iter()
        .map(|record| log.append(record).unwrap())
        .collect();
    let before = store.io_stats().syncs;
    std::thread::scope(|scope| {
        for sequence in waiting {
            let log = &log;
            scope.spawn(move || log.sync_through(sequence).unwrap());
        }
    });
    assert_eq!(store.io_stats().syncs, before + 1);
    assert_eq!(open(&disk.crash(0)).unwrap().2, payloads(8));
}

#[test]
fn a_long_run_of_small_records_is_with_the_kernel_as_soon_as_each_is_written() {
    let open = |path: &std::path::Path| {
        let options = LocalOptions {
            io_uring: false,
            direct_io: false,
            read_only: false,
        };
        open_on(Arc::new(LocalStorage::new(path, options))).unwrap()
    };
    let (folder, mut records) = (tempfile::tempdir().unwrap(), payloads(200));
    records.insert(150, vec![7; 300_000]);
    let records: Vec<_> = records
        .into_iter()
        .cycle()
        .take(1000)
        .chain(std::iter::repeat_n(vec![1; 1500], 400))
        .collect();
    let (_store, log, _) = open(folder.path());
    for (count, record) in (1..).zip(&records) {
        log.write_through(log.append(record).unwrap()).unwrap();
        if count % 330 == 0 {
            log.cut(|_| ()).unwrap();
        }
        if count % 100 == 0 {
            // The files as a killed process would leave them.
            let copy = tempfile::tempdir().unwrap();
            for file in folder.path().read_dir().unwrap().map(|file| file.unwrap()) {
                std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
            }
            let (store, log, found) = open(copy.path());
            assert!(found == records[..count]);
            log.sync_through(log.append(b"after").unwrap()).unwrap();
            drop((store, log));
            assert_eq!(open(copy.path()).2[count..], [b"after"]);
        }
    }
}

#[test]
fn zeros_where_a_synced_record_was_are_damage_to_their_own_file() {
    let disk = synced_log(&payloads(1));
    let (store, log, _) = open(&disk).unwrap();
    log.cut(|_| ()).unwrap();
    log.sync_through(log.append(b"second").unwrap()).unwrap();
    drop((store, log));
    disk.tamper(FIRST_FILE, |bytes| bytes[24..].fill(0))
        .unwrap();
    let message = open(&disk).unwrap_err().to_string();
    assert!(message.contains(FIRST_FILE), "{message}");
}
