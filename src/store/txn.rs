//! Transactions. One runs at a time, beside any number of readers, and keeps its changes to itself until it
//! succeeds: an error or a panic leaves nothing behind.

use std::time::Instant;

use parking_lot::RwLockUpgradableReadGuard;
use serde::Serialize;

use super::index::{Layers, Memtable};
use super::{Counters, Key, PackId, State, Store, View, journal};
use crate::disk::SECTOR;
use crate::pool::{Error, Result};
use crate::record;

/// What an entry costs in a table in memory, beside its bytes.
const ENTRY_OVERHEAD: usize = 96;

struct Append<'d> {
    pack: PackId,
    offset: usize,
    capacity: usize,
    data: &'d [u8],
}

/// `'d` is the life of the data that the transaction stores.
pub struct Txn<'s, 'd> {
    pub(super) store: &'s Store,
    pub(super) state: &'s State,
    pub counters: Counters,
    changes: Memtable,
    appends: Vec<Append<'d>>,
    pub(super) lacked_room: bool,
}

impl<'d> Txn<'_, 'd> {
    /// The index with this transaction's changes.
    pub fn view(&self) -> View<'_> {
        View(Layers::new(
            [Some(&self.changes), Some(&self.state.active)],
            &self.state.base,
            &self.store.blocks,
        ))
    }

    pub fn put<T: Serialize + ?Sized>(&mut self, key: Key, value: &T) {
        self.put_bytes(key, record::encode(value));
    }

    pub fn put_bytes(&mut self, key: Key, value: Vec<u8>) {
        self.changes.insert(key, Some(value));
    }

    pub fn delete(&mut self, key: Key) {
        self.changes.insert(key, None);
    }

    /// Puts as much of `data` as fits into the open pack, or if `least` bytes do not, into a new one.
    /// Returns the pack, the offset there, and the bytes taken.
    pub(super) fn pack_some(
        &mut self,
        data: &'d [u8],
        aligned: bool,
        least: usize,
    ) -> (PackId, usize, usize) {
        let mut capacity = self.appends.last().map_or(self.state.open.buffer.len(), |last| last.capacity);
        let mut offset = self.counters.pack_len.next_multiple_of(if aligned { SECTOR } else { 1 });
        if offset + least > capacity {
            self.counters.pack.0 += u64::from(self.counters.pack_len > 0);
            (offset, capacity) = (0, self.store.pack_capacity(self.state).max(least));
        }
        let data = &data[..data.len().min(capacity - offset)];
        self.appends.push(Append { pack: self.counters.pack, offset, capacity, data });
        self.counters.pack_len = offset + data.len();
        (self.counters.pack, offset, data.len())
    }
}

impl State {
    pub(super) fn set(&mut self, key: Key, value: Option<Vec<u8>>) {
        let size = |value: &Option<Vec<u8>>| value.as_ref().map_or(0, Vec::len);
        let fixed = key.bytes().len() + ENTRY_OVERHEAD;
        self.active_bytes += fixed + size(&value);
        if let Some(old) = self.active.insert(key, value) {
            self.active_bytes -= fixed + size(&old);
        }
    }
}

impl Store {
    /// Runs `body` as a transaction. If it lacks room it runs once more, after dead space is reclaimed.
    pub fn transact<'d, T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Txn<'_, 'd>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.wait_for_backlog()?;
        match self.attempt(&mut body, true) {
            (Err(_), true) if self.reclaim()? => self.attempt(&mut body, true).0,
            (result, _) => result,
        }
    }

    /// Also returns whether the transaction lacked room. `by_user` tells programs' changes from upkeep's.
    pub(super) fn attempt<'d, T, E>(
        &self,
        body: impl FnOnce(&mut Txn<'_, 'd>) -> Result<T, E>,
        by_user: bool,
    ) -> (Result<T, E>, bool) {
        let guard = self.state.upgradable_read();
        let (changes, appends) = Default::default();
        let mut txn = Txn {
            store: self,
            state: &guard,
            counters: guard.counters,
            changes,
            appends,
            lacked_room: false,
        };
        let result = body(&mut txn);
        let Txn { counters, changes, appends, lacked_room, .. } = txn;
        if result.is_err() || changes.is_empty() {
            return (result, lacked_room);
        }

        let mut state = RwLockUpgradableReadGuard::upgrade(guard);
        let before =
            (state.sealed.len(), state.active_bytes > self.tuning.memtable, state.changed_since.is_some());
        for Append { pack, offset, capacity, data } in appends {
            state.append(pack, offset, capacity, data);
        }
        state.counters = counters;
        for (key, value) in changes {
            journal::log_change(&mut state.log, key.bytes(), value.as_deref());
            state.set(key, value);
        }
        let now = Instant::now();
        state.sequence += 1;
        state.changed_since.get_or_insert(now);
        if by_user {
            state.last_change = Some(now);
        }
        let news = before != (state.sealed.len(), state.active_bytes > self.tuning.memtable, true);
        drop(state);
        if news {
            self.pool.signal.raise();
        }
        (result, false)
    }
}
