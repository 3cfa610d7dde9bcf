//! Admission: a change is accepted only if the disks have room for it and memory is not running away.

use super::{State, Store, Txn};
use crate::pool::{Error, PACKS_IN_POOL, Result, SMALLEST_PACK};

/// Sealed packs that may wait in memory before writers have to help.
const BACKLOG: usize = 1;

/// Bytes of data.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// What something refers to.
    pub live: u64,
    /// What was deleted but still takes space.
    pub dead: u64,
    pub available: u64,
}

impl Usage {
    pub fn capacity(self) -> u64 {
        self.live + self.dead + self.available
    }
}

impl Txn<'_, '_> {
    /// Fails unless the pool can take `bytes` more. Changes that free space do not ask.
    pub fn need_room(&mut self, bytes: u64) -> Result<()> {
        self.lacked_room = self.store.available(self.state) <= bytes;
        if self.lacked_room { Err(Error::NoSpace) } else { Ok(()) }
    }

    /// For a change that should work on a full pool but grows the index: it may spend half of the reserve.
    pub fn need_reserve(&mut self) -> Result<()> {
        let pending = (self.state.active_bytes + self.state.frozen_bytes) as u64;
        if self.store.pool.room().for_index > pending { Ok(()) } else { self.need_room(0) }
    }
}

impl Store {
    /// What is left once all that is in memory has been written.
    fn available(&self, state: &State) -> u64 {
        // Read first: a pack that is written meanwhile then counts twice rather than not at all.
        let unwritten = state.unwritten();
        let room = self.pool.room();
        // A byte of index is copied to several disks, and so takes the room of k bytes of data.
        room.available.saturating_sub(unwritten + (state.active_bytes + state.frozen_bytes) as u64 * room.k)
    }

    pub fn usage(&self) -> Usage {
        let state = self.state.read();
        let listed: u64 = state.census.iter().map(|(_, tally)| tally.data).sum();
        let unlisted = state.sealed.iter().map(|pack| pack.len).sum::<usize>() + state.counters.pack_len;
        let live = state.counters.live;
        Usage {
            live,
            dead: (listed + unlisted as u64).saturating_sub(live),
            available: self.available(&state),
        }
    }

    /// The size of the next pack: whole stripes, and small enough that it can be placed on disks that fill
    /// unevenly, and compacted within the reserve.
    pub(super) fn pack_capacity(&self, state: &State) -> usize {
        let room = self.pool.room();
        let most = (self.available(state) / 8)
            .min(room.stripe.max(room.capacity / PACKS_IN_POOL))
            .max(SMALLEST_PACK)
            .min(self.tuning.pack as u64);
        let (most, stripe) = (most.min(room.segment), room.stripe.max(1));
        let whole = (most - most % stripe).max(SMALLEST_PACK.next_multiple_of(stripe));
        (if whole <= 2 * most { whole } else { most }) as usize
    }

    /// A merge needs room for a second copy of the index.
    pub(super) fn reserve_for_index(&self) {
        let size: u64 = self.state.read().base.runs.iter().map(|run| run.size()).sum();
        self.pool.reserve_for_index(size + size / 8);
    }

    /// Makes the caller do the work that the background has not kept up with.
    pub(super) fn wait_for_backlog(&self) -> Result<()> {
        if !self.pool.is_writable() {
            return Err(Error::ReadOnly);
        }
        self.pool.check_quorum()?;
        let state = self.state.read();
        let (changes, sealed) = (state.active_bytes + state.frozen_bytes, state.sealed.len());
        drop(state);
        let caught_up = if changes > 3 * self.tuning.memtable {
            self.checkpoint()
        } else if sealed > BACKLOG {
            self.packs_in_memory().iter().rev().skip(BACKLOG).try_for_each(|pack| self.write_pack(pack))
        } else {
            Ok(())
        };
        // On full disks, deleting must go on; whatever needs room is refused by `need_room`.
        caught_up.or_else(|error| {
            if matches!(error, Error::NoSpace) && self.usage().available == 0 { Ok(()) } else { Err(error) }
        })
    }
}
