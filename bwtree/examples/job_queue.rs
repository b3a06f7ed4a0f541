//! A durable job queue. Workers claim jobs in transactions, and sleep while there are none.

use std::time::Duration;

use chainleaf_bwtree::{Database, Entry, Keyspace, KeyspaceOptions, Result};

const WORKERS: u64 = 4;
const JOBS: u64 = 100;

struct Queue {
    db: Database,
    /// By job number, big-endian, so that the oldest job is first.
    waiting: Keyspace,
    running: Keyspace,
}

impl Queue {
    /// Opens the queue, and puts back the jobs that a crash interrupted.
    fn open(db: &Database) -> Result<Self> {
        let waiting = db.keyspace("waiting", KeyspaceOptions::new())?;
        let running = db.keyspace("running", KeyspaceOptions::new())?;
        db.transact(|transaction| {
            for job in running.iter() {
                let job = job?;
                transaction.put(&waiting, job.key(), job.value())?;
            }
            transaction.delete_range::<&[u8]>(&running, ..)
        })?;
        let db = db.clone();
        Ok(Self {
            db,
            waiting,
            running,
        })
    }

    /// Waits for a job, and moves it to `running`. If a crash may lose a job, `pop_first` is simpler.
    fn claim(&self) -> Result<Entry> {
        loop {
            let seen = self.db.snapshot();
            let claimed: Result<_> = self.db.transact(|transaction| {
                let oldest = transaction.prefix(&self.waiting, "").next().transpose()?;
                if let Some(job) = &oldest {
                    transaction.delete(&self.waiting, job.key())?;
                    transaction.put(&self.running, job.key(), job.value())?;
                }
                Ok(oldest)
            });
            match claimed? {
                Some(job) => return Ok(job),
                None => seen.wait_for_change(&self.waiting, "", Duration::MAX)?,
            };
        }
    }

    /// Does jobs until one says to stop, and returns how many it did.
    fn work(&self) -> Result<u64> {
        let mut done = 0;
        loop {
            let job = self.claim()?;
            self.running.delete(job.key())?;
            if job.value() == b"stop" {
                return Ok(done);
            }
            done += 1;
        }
    }
}

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let queue = Queue::open(&Database::open(folder.path())?)?;
    let done: u64 = std::thread::scope(|scope| {
        let workers = Vec::from_iter((0..WORKERS).map(|_| scope.spawn(|| queue.work())));
        for number in 0..JOBS + WORKERS {
            let task = if number < JOBS {
                "send a report"
            } else {
                "stop"
            };
            queue.waiting.put(number.to_be_bytes(), task)?;
        }
        let finish =
            |worker: std::thread::ScopedJoinHandle<'_, _>| worker.join().expect("no worker panics");
        workers.into_iter().map(finish).sum::<Result<u64>>()
    })?;
    assert_eq!(done, JOBS);
    println!("{WORKERS} workers did {done} jobs");
    Ok(())
}
