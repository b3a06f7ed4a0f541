//! The state machine: a store, and the position in the log up to which it has been applied.
//!
//! 1. Only the log's entries write documents, one entry at a time. The store's clock and random numbers come
//!    from the entries too, so every node gets the same documents, versions and outcomes.
//! 2. The position is stored in the store's own database, which recovers a prefix of its batches. An entry that
//!    a crash cut short goes on from its last [step](Turn).
//! 3. Writes of documents are not synced, because the log is durable. The store is synced before any entry is purged.
//! 4. A failure of this node, such as a full disk, is not an outcome. It stops the node, and the entry is
//!    applied again at the next start.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use chainleaf_docstore::bwtree::Keyspace;
use chainleaf_docstore::{Durability, Playback, Store};
use openraft::EntryPayload;
use parking_lot::RwLock;
use tokio::sync::watch;

use crate::folder::Folder;
use crate::format::{
    self, APPLIED, AppliedRecord, KEYSPACE, MembersRecord, Position, ProgressRecord, Roster,
    applied_in, records_in,
};
use crate::log::Log;
use crate::snapshot::staging;
use crate::turn::{PROGRESS, Turn};
use crate::types::{Command, Entry, IntoIo, SnapshotMeta};

const MEMBERS: &str = "members";
/// In the log's database: the node's [`Identity`](format::Identity).
pub const IDENTITY: &str = "identity";

/// What gives commands their meaning.
pub trait Application: Send + Sync + Sized + 'static {
    /// It is called at the start, and again whenever a snapshot has replaced the store.
    fn new(store: Store) -> Self;

    /// Applies a command, and returns its reply. Its effect must depend only on the store, the command and `turn`.
    ///
    /// # Errors
    ///
    /// An error stops the node. A command that is refused must have a reply instead.
    fn apply(&self, command: &[u8], turn: &Turn<'_>) -> io::Result<Vec<u8>>;

    /// Makes any change that the store needs before it becomes the first state of a new set.
    ///
    /// # Errors
    ///
    /// An error stops the node.
    fn adopt(&self) -> io::Result<()> {
        Ok(())
    }

    /// It is called before the store is closed.
    fn release(&self) {}
}

/// The store, while it is open.
pub struct Open<A> {
    pub application: A,
    pub store: Store,
    playback: Arc<Playback>,
    records: Keyspace,
}

impl<A: Application> Open<A> {
    fn new(store: Store) -> io::Result<Self> {
        let records = records_in(store.database())?;
        let playback = Arc::new(Playback::default());
        if let Some(applied) = format::get::<AppliedRecord>(&records, APPLIED)? {
            playback.begin_entry(applied.time_ms, 0);
        }
        let store = store.under(playback.clone());
        Ok(Self {
            application: A::new(store.clone()),
            store,
            playback,
            records,
        })
    }

    pub fn members(&self) -> io::Result<MembersRecord> {
        Ok(format::get(&self.records, MEMBERS)?.unwrap_or_default())
    }

    pub fn meta(&self) -> io::Result<SnapshotMeta> {
        Ok(SnapshotMeta {
            last_log_id: applied_in(self.store.database())?,
            last_membership: self.members()?.into_membership()?,
        })
    }

    /// Whether a user has put anything in it.
    pub fn has_data(&self) -> io::Result<bool> {
        let is_applications = |name: &String| !name.starts_with("collection");
        let names = self.store.database().keyspace_names();
        Ok(names.iter().any(is_applications) || !self.store.collection_names().io()?.is_empty())
    }

    fn run(&self, index: u64, command: &Command) -> io::Result<Vec<u8>> {
        let time_ms = self.playback.begin_entry(command.time_ms, command.seed);
        if command.data.is_empty() {
            return self.store.remove_all_expired().io().map(|()| Vec::new());
        }
        let progress: Option<ProgressRecord> = format::get(&self.records, PROGRESS)?;
        let own_progress = progress.filter(|progress| progress.index == index);
        let turn = Turn {
            playback: &self.playback,
            records: &self.records,
            index,
            steps_done: own_progress.map_or(0, |progress| progress.steps),
            time_ms,
            seed: command.seed,
        };
        self.application.apply(&command.data, &turn)
    }

    /// Records that the entry at `position` has been applied, with the membership that it sets.
    fn record(&self, position: Position, roster: Option<Roster>) -> io::Result<()> {
        let mut batch = self
            .store
            .database()
            .batch()
            .durability(Durability::Buffered);
        if let Some(roster) = roster {
            let mut members = self.members()?;
            members.set(position, roster);
            batch.put(&self.records, MEMBERS, format::encode(&members));
        }
        let time_ms = self.playback.time_ms();
        batch.put(
            &self.records,
            APPLIED,
            format::encode(&AppliedRecord { position, time_ms }),
        );
        batch.commit().io()
    }

    fn close(self) -> io::Result<()> {
        self.application.release();
        drop((self.application, self.records));
        self.store.close().io()
    }
}

/// A node's store and log.
pub struct Machine<A> {
    pub(crate) folder: Folder,
    pub(crate) log: Log,
    /// It is `None` once the node has stopped. Installing a snapshot holds the write lock.
    open: RwLock<Option<Open<A>>>,
    /// The index of the last entry that has been applied whole.
    pub(crate) applied: watch::Sender<Option<u64>>,
    /// The index of the last entry of which a reader may see anything.
    pub(crate) visible: AtomicU64,
    /// While a simulation holds this, the state machine does nothing, as on a very slow disk.
    #[cfg(test)]
    pub(crate) stall: Arc<tokio::sync::RwLock<()>>,
}

impl<A: Application> Machine<A> {
    /// Opens the store, after finishing any installation of a snapshot that a crash cut short.
    ///
    /// # Errors
    ///
    /// It fails if the store or the log cannot be read.
    pub fn open(folder: Folder) -> io::Result<Self> {
        let log = Log::new(folder.log.clone())?;
        staging::recover(&folder.files, &log)?;
        let store = (folder.open_store)()?;
        // A backup of a replica has that replica's position, which means nothing without its log.
        if log.get::<format::Identity>(IDENTITY)?.is_none() {
            store.database().drop_keyspace(KEYSPACE).io()?;
        }
        // After a killed process, both can have batches that are not on the disk yet.
        store.sync().io()?;
        folder.log.sync().io()?;
        let machine = Self {
            folder,
            log,
            open: RwLock::new(Some(Open::new(store)?)),
            applied: watch::Sender::new(None),
            visible: AtomicU64::new(0),
            #[cfg(test)]
            stall: Arc::default(),
        };
        machine.announce_stored()?;
        Ok(machine)
    }

    fn announce_stored(&self) -> io::Result<()> {
        let applied = self.with(|open| applied_in(open.store.database()))?;
        applied.inspect(|id| self.announce(id.index));
        Ok(())
    }

    fn announce(&self, index: u64) {
        self.visible.store(index, SeqCst);
        self.applied.send_replace(Some(index));
    }

    /// Calls `work` with the store, once any installation of a snapshot has ended.
    pub(crate) fn with<T>(&self, work: impl FnOnce(&Open<A>) -> io::Result<T>) -> io::Result<T> {
        match &*self.open.read() {
            Some(open) => work(open),
            None => Err(io::Error::other("the node has stopped")),
        }
    }

    /// Calls `work`, unless that would mean waiting.
    pub(crate) fn try_with(&self, work: impl FnOnce(&A)) {
        if let Some(Some(open)) = self.open.try_read().as_deref() {
            work(&open.application);
        }
    }

    pub(crate) fn apply(&self, entry: Entry) -> io::Result<Vec<u8>> {
        let position = Position::from(entry.log_id);
        self.visible.store(position.index, SeqCst);
        let reply = self.with(|open| {
            let (reply, roster) = match entry.payload {
                EntryPayload::Blank => (Vec::new(), None),
                EntryPayload::Normal(command) => (open.run(position.index, &command)?, None),
                EntryPayload::Membership(membership) => {
                    (Vec::new(), Some(Roster::from(&membership)))
                }
            };
            open.record(position, roster).map(|()| reply)
        })?;
        self.announce(position.index);
        Ok(reply)
    }

    /// Makes the store, with whatever it holds, the state of a new set after its entry 0. No log has that entry,
    /// so every other member starts from a snapshot, and cannot be elected before it has the data.
    pub(crate) fn found(&self, roster: Roster, time_ms: u64) -> io::Result<()> {
        self.with(|open| {
            open.playback.begin_entry(time_ms, fastrand::u64(..));
            open.store.database().require_format_2().io()?;
            open.application.adopt()?;
            let position = Position {
                term: 0,
                leader: 0,
                index: 0,
            };
            open.record(position, Some(roster))?;
            open.store.sync().io()
        })?;
        self.announce_stored()
    }

    /// Closes the store, calls `replace_files`, and opens it again.
    pub(crate) fn replace(&self, replace_files: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut open = self.open.write();
        open.take().map(Open::close).transpose()?;
        replace_files()?;
        *open = Some(Open::new((self.folder.open_store)()?)?);
        drop(open);
        self.announce_stored()
    }

    pub(crate) fn close(&self) -> io::Result<()> {
        self.open.write().take().map_or(Ok(()), Open::close)
    }
}

#[cfg(feature = "simulation")]
#[allow(clippy::missing_errors_doc)]
impl<A: Application> Machine<A> {
    /// Opens the folder of a node that tests drive without Raft.
    pub fn open_alone(folder: Folder) -> io::Result<Self> {
        let identity = format::Identity {
            id: 1,
            member: Default::default(),
        };
        Log::new(folder.log.clone())?.save(IDENTITY, Some(&identity))?;
        Self::open(folder)
    }

    /// The index of the next entry to apply.
    pub fn next_index(&self) -> u64 {
        self.applied.borrow().map_or(0, |index| index + 1)
    }

    /// Applies `command` as the next entry.
    pub fn apply_next(&self, command: Command) -> io::Result<Vec<u8>> {
        let position = Position {
            term: 1,
            leader: 1,
            index: self.next_index(),
        };
        self.apply(Entry {
            log_id: position.into(),
            payload: EntryPayload::Normal(command),
        })
    }

    /// Calls `read` with the application.
    pub fn read<T>(&self, read: impl FnOnce(&A) -> T) -> io::Result<T> {
        self.with(|open| Ok(read(&open.application)))
    }
}
