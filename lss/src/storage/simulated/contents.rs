//! One simulated file: what reads see, what is durable, and the changes between the two.

/// Smaller than a real sector, so that the small records of tests are torn too.
const SECTOR_BYTES: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Contents {
    visible: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

#[derive(Debug)]
enum Change {
    Write {
        offset: usize,
        bytes: Vec<u8>,
    },
    Truncate(usize),
    /// Makes the file at least this long.
    Extend(usize),
}

fn extend(file: &mut Vec<u8>, size: usize) {
    file.resize(file.len().max(size), 0);
}

fn write(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = offset + bytes.len();
    extend(file, end);
    file[offset..end].copy_from_slice(bytes);
}

impl Contents {
    pub fn bytes(&self) -> &[u8] {
        &self.visible
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            write(&mut self.visible, offset, bytes);
            self.unsynced.push(Change::Write {
                offset,
                bytes: bytes.to_vec(),
            });
        }
    }

    pub fn truncate(&mut self, size: usize) {
        self.visible.resize(size, 0);
        self.unsynced.push(Change::Truncate(size));
    }

    pub fn extend(&mut self, size: usize) {
        extend(&mut self.visible, size);
        self.unsynced.push(Change::Extend(size));
    }

    pub fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            match change {
                Change::Write { offset, bytes } => write(&mut self.durable, offset, &bytes),
                Change::Truncate(size) => self.durable.resize(size, 0),
                Change::Extend(size) => extend(&mut self.durable, size),
            }
        }
    }

    /// What Linux does when writeback fails: reads still see the bytes, but no sync saves them.
    pub fn forget_unsynced(&mut self) {
        self.unsynced
            .retain(|change| !matches!(change, Change::Write { .. }));
    }

    pub fn tamper(&mut self, change: impl FnOnce(&mut Vec<u8>)) {
        change(&mut self.visible);
        self.durable.clone_from(&self.visible);
        self.unsynced.clear();
    }

    pub fn after_power_loss(&self, random: &mut fastrand::Rng) -> Self {
        let mut file = self.durable.clone();
        let survival = [0.0, 0.5, 0.95, 1.0][random.usize(..4)];
        let mut changes: Vec<&Change> = self.unsynced.iter().collect();
        if random.bool() {
            random.shuffle(&mut changes);
        }
        for change in changes {
            match change {
                Change::Truncate(size) if random.f64() < survival => file.resize(*size, 0),
                Change::Extend(size) if random.f64() < survival => extend(&mut file, *size),
                Change::Truncate(_) | Change::Extend(_) => {}
                Change::Write { offset, bytes } => {
                    tear(&mut file, *offset, bytes, survival, random);
                }
            }
        }
        Self {
            visible: file.clone(),
            durable: file,
            unsynced: Vec::new(),
        }
    }
}

/// Tears a write: each of its sectors is saved, lost, or filled with noise.
fn tear(
    file: &mut Vec<u8>,
    mut at: usize,
    mut rest: &[u8],
    survival: f64,
    rng: &mut fastrand::Rng,
) {
    while !rest.is_empty() {
        let (sector, after) = rest.split_at(rest.len().min(SECTOR_BYTES - at % SECTOR_BYTES));
        if rng.f64() < survival {
            write(file, at, sector);
        } else if rng.u8(..4) == 0 {
            let noise: Vec<u8> = sector.iter().map(|_| rng.u8(..)).collect();
            write(file, at, &noise);
        }
        at += sector.len();
        rest = after;
    }
}
