//! Transactions over a pool: an ordered index, and bytes at addresses that never change.
//!
//! A transaction takes effect in memory, whole or not at all. A commit makes all transactions so far durable,
//! by a journal record or by a checkpoint, so a crash always leaves the state after some transaction.

#[cfg(test)]
mod audit;
mod catalog;
mod checkpoint;
mod compact;
mod fetch;
mod index;
mod journal;
mod key;
mod merge;
mod pack;
mod room;
mod space;
#[cfg(test)]
mod tests;
mod txn;
mod view;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};

pub use catalog::{Shape, Tally};
pub use fetch::Fetch;
#[cfg(any(test, fuzzing))]
pub use index::fuzz_block;
pub use key::{Key, Table};
pub use pack::PackId;
pub use room::Usage;
pub use space::Address;
pub use txn::Txn;
pub use view::View;

use crate::pool::{Error, Feature, Layout, Pool, Result, Segment};
use crate::record;
use index::{Base, Blocks, Layers, Memtable, Run, RunRecord, Sizes};
use pack::{OpenPack, SealedPack};

/// Sizes that trade memory against I/O. Tests shrink them, to reach every path with little data.
#[derive(Clone, Copy)]
pub struct Tuning {
    /// Bytes of memory for index blocks.
    pub cache: u64,
    /// Bytes of changes to the index at which a checkpoint is due.
    pub memtable: usize,
    /// The most bytes in a pack.
    pub pack: usize,
    blocks: Sizes,
}

impl Tuning {
    /// For a daemon with `cache` bytes to spend, a quarter of which the pool has for checksums.
    pub fn new(cache: u64) -> Tuning {
        Tuning {
            cache: cache / 4 * 3,
            memtable: 16 << 20,
            pack: crate::limits::MAX_SEGMENT,
            blocks: Sizes::DEFAULT,
        }
    }

    #[cfg(test)]
    pub fn tiny() -> Tuning {
        Tuning {
            cache: 1 << 20,
            memtable: 32 << 10,
            pack: 512 << 10,
            blocks: Sizes { leaf: 256, inner: 128, tree: 8 << 10 },
        }
    }
}

/// Numbers that nearly every transaction changes, kept out of the index for that reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    /// The open pack, and the bytes in it.
    pack: PackId,
    pack_len: usize,
    /// Bytes that something refers to.
    live: u64,
    /// For the layer above: the last number that it gave out, and how many things it holds.
    pub serial: u64,
    pub objects: u64,
    pub epochs: Epochs,
}

/// For the layer above, which ends an epoch with each snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Epochs {
    pub current: u64,
    /// The last in which anything changed.
    pub changed: u64,
    /// The newest snapshot that exists and its `serial`, or zeros.
    pub newest: u64,
    pub newest_serial: u64,
}

impl Counters {
    pub fn open_pack(self) -> PackId {
        self.pack
    }
}

/// The store's part of a root.
#[derive(Default, Serialize, Deserialize)]
struct RootState {
    counters: Counters,
    runs: Vec<RunRecord>,
}

struct State {
    counters: Counters,
    active: Memtable,
    /// Memory taken by `active`, and by the frozen tables.
    active_bytes: usize,
    frozen_bytes: usize,
    base: Base,
    open: OpenPack,
    /// Packs that the index does not list yet, oldest first.
    sealed: Vec<Arc<SealedPack>>,
    /// Changes for the next journal record; absent if they are too many for one.
    log: Option<Vec<u8>>,
    /// Counts transactions.
    sequence: u64,
    /// When the oldest change that no commit has taken up was made.
    changed_since: Option<Instant>,
    last_change: Option<Instant>,
    census: Arc<Vec<(Shape, Tally)>>,
}

/// Held by the one commit that runs at a time.
#[derive(Default)]
struct Commits {
    /// The last transaction that is durable, and the last that a root covers.
    durable: u64,
    rooted: u64,
    /// False from the start of a checkpoint until one succeeds.
    journal_is_current: bool,
    /// Segments that only the root on disk still needs.
    doomed: Vec<catalog::Unlisted>,
    /// New segments for packs that are already listed, each with the layout that it was made from.
    relaid: Vec<(PackId, Layout, Arc<Segment>)>,
}

pub struct Store {
    pool: Arc<Pool>,
    tuning: Tuning,
    blocks: Blocks,
    state: RwLock<State>,
    commits: Mutex<Commits>,
    /// Held while compacting: the packs that cannot be emptied because they are damaged.
    compaction: Mutex<BTreeSet<PackId>>,
    merging: Mutex<()>,
}

/// Holds the store still. Transactions wait for it, so it must not live long.
pub struct Reader<'a> {
    store: &'a Store,
    state: RwLockReadGuard<'a, State>,
}

impl Reader<'_> {
    pub fn view(&self) -> View<'_> {
        View(Layers::new([None, Some(&self.state.active)], &self.state.base, &self.store.blocks))
    }

    pub fn counters(&self) -> Counters {
        self.state.counters
    }
}

impl Store {
    /// Replays the journal. On a writable pool it then starts a term and makes all that it found redundant.
    pub fn open(pool: Arc<Pool>, tuning: Tuning) -> Result<Store> {
        let bytes = pool.root_state();
        let root: RootState = if bytes.is_empty() { RootState::default() } else { record::decode(&bytes)? };
        let runs =
            root.runs.into_iter().map(|run| Ok(Arc::new(Run::open(&pool, run)?))).collect::<Result<_>>()?;
        let mut state = State {
            counters: root.counters,
            active: Memtable::new(),
            active_bytes: 0,
            frozen_bytes: 0,
            base: Base { frozen: Vec::new(), runs },
            open: OpenPack::default(),
            sealed: Vec::new(),
            log: None,
            sequence: 1,
            changed_since: None,
            last_change: None,
            census: Arc::default(),
        };
        state.replay(&pool.read_journal()?)?;
        let blocks = Blocks::new(pool.clone(), tuning.cache);
        match catalog::census(View(Layers::new([None, None], &state.base, &blocks))) {
            Ok(census) => state.census = Arc::new(census),
            Err(error) if pool.is_rescue() => log::warn!("part of the index is lost: {error}"),
            Err(error) => return Err(error),
        }
        let (commits, compaction, merging) = Default::default();
        let store = Store { pool, tuning, blocks, state: RwLock::new(state), commits, compaction, merging };
        store.reserve_for_index();
        if store.pool.is_writable() {
            store.start_term()?;
        }
        Ok(store)
    }

    fn start_term(&self) -> Result<()> {
        self.pool.claim()?;
        match self.checkpoint() {
            // Until this term has a root, a disk that is away may hold a newer one, which needs files that
            // look stray from here. With none away, the claim has left the same root on all.
            Err(Error::NoSpace) if self.pool.all_disks_take_writes() => {
                self.sweep(&|| true)?;
                self.checkpoint()?;
            }
            other => other?,
        }
        // What crashes left behind must not pile up in the reserve until the next mount finds none.
        // Any failure is for the background's sweep to report.
        if self.pool.room().strained {
            let _ = self.sweep(&|| true);
        }
        Ok(())
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// Has a root name a feature, before anything that needs it is stored.
    pub fn require(&self, feature: Feature) -> Result<()> {
        self.pool.require(feature)?;
        if self.pool.root_is_stale() { self.checkpoint() } else { Ok(()) }
    }

    pub fn read(&self) -> Reader<'_> {
        Reader { store: self, state: self.state.read() }
    }

    /// The segments that hold the index.
    pub fn index_segments(&self) -> Vec<Arc<Segment>> {
        self.state.read().base.runs.iter().flat_map(|run| run.segments()).cloned().collect()
    }

    /// When the oldest uncommitted change was made, and when the last change of all.
    pub fn change_times(&self) -> (Option<Instant>, Option<Instant>) {
        let state = self.state.read();
        (state.changed_since, state.last_change)
    }
}
