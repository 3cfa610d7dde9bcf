//! How much the disks can still take, from figures kept in memory so that asking wakes none of them.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::member::Member;
use super::{DiskNo, Pool, Settings, segment};
use crate::disk::{SECTOR, Space};

/// Segments are sized so that a pool holds about this many at least, but are not made smaller than that.
pub const PACKS_IN_POOL: u64 = 128;
pub const SMALLEST_PACK: u64 = 256 << 10;
/// A disk spends most of its time on a column this long writing, not seeking.
const LONGEST_COLUMN: u64 = 16 << 20;
/// Without seeks, short segments keep the program and the writers busy at once for more of the time. Still
/// shorter ones would gain too much padding when the pool is widened.
const LONGEST_SEGMENT_IN_MEMORY: u64 = 16 << 20;

#[derive(Default)]
pub struct Ledger {
    devices: HashMap<u64, Space>,
    /// Bytes that the index may need on any one disk, on top of the fixed reserve.
    index_reserve: u64,
    room: Room,
}

/// Bytes of data, after parity, checksums and the reserve.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    /// What the online disks would hold if they were empty.
    pub capacity: u64,
    pub available: u64,
    /// The same with half of the reserve spent, as compaction may.
    pub for_compaction: u64,
    /// Data columns and bytes in a full stripe.
    pub k: u64,
    pub stripe: u64,
    /// The most data to put in one segment.
    pub segment: u64,
    /// Whether any disk has spent half of its reserve.
    pub strained: bool,
    /// Bytes by which the index may grow before any disk has spent half of its fixed reserve.
    pub for_index: u64,
    /// The fixed reserve of the smallest disk.
    pub reserve: u64,
}

/// One disk's part of its device.
#[derive(Clone, Copy)]
pub struct Share {
    pub total: u64,
    pub free: u64,
    /// Kept back from data, so that a full pool can still commit, delete and compact.
    pub reserve: u64,
}

fn fixed_reserve(total: u64) -> u64 {
    (total / 32).clamp(2 << 20, 2 << 30)
}

/// The most data that disks of these sizes hold, in stripes of at most `width` columns with `parity` of them
/// parity. With no limit on the width it is the sum of all but the `parity` largest.
pub fn data_that_fits(sizes: &[u64], width: usize, parity: usize) -> u64 {
    // Laid out in `rows` stripes of one byte a column, no disk gives more than `rows` bytes.
    let data = |rows: u64| {
        let columns: i128 = sizes.iter().map(|&size| i128::from(size.min(rows))).sum();
        columns.min(width as i128 * i128::from(rows)) - parity as i128 * i128::from(rows)
    };
    let (mut low, mut high) = (0, sizes.iter().copied().fold(0, u64::saturating_add));
    while low < high {
        let middle = low + (high - low) / 2;
        if data(middle + 1) > data(middle) { low = middle + 1 } else { high = middle }
    }
    data(low).clamp(0, u64::MAX.into()) as u64
}

impl Pool {
    pub fn room(&self) -> Room {
        self.ledger.lock().room
    }

    /// The parity that a new segment gets: the pool's, unless too few disks are online.
    pub fn possible_parity(&self) -> usize {
        self.parity().min(self.takers().len().saturating_sub(1))
    }

    /// How many copies a segment of the index with `len` bytes should have.
    pub fn index_copies(&self, len: usize) -> RangeInclusive<usize> {
        let roomy = self
            .by_free_space()
            .iter()
            .filter(|(_, share)| share.free > 2 * len as u64 + share.reserve)
            .count();
        roomy.min(self.parity() + 2).max(self.possible_parity() + 1)..=self.parity() + 2
    }

    /// Whether too few disks that are staying are online to give the pool's parity.
    pub fn needs_leaving_disks(&self) -> bool {
        self.members().iter().filter(|member| member.is_writable() && !member.is_leaving()).count()
            <= self.parity()
    }

    /// The disks that take new segments.
    fn takers(&self) -> Vec<Arc<Member>> {
        let (mut members, all) = (self.members(), self.needs_leaving_disks());
        members.retain(|member| member.is_writable() && (all || !member.is_leaving()));
        members
    }

    /// The data that some disks would hold under other settings, given the bytes of data that each holds now.
    pub fn capacity_with(&self, settings: &Settings, disks: &[(DiskNo, u64)]) -> u64 {
        let mut members = self.members();
        members.retain(|member| member.is_writable() && disks.iter().any(|(no, _)| *no == member.no));
        let mut shares = self.shares(&self.ledger.lock(), members);
        for (member, share) in &mut shares {
            share.free += disks.iter().find(|(no, _)| *no == member.no).map_or(0, |(_, stored)| *stored);
        }
        self.room_on(settings, &shares).available
    }

    pub fn reserve_for_index(&self, bytes: u64) {
        self.ledger.lock().index_reserve = bytes;
        self.recount_room();
    }

    pub(super) fn space_of(&self, device: u64) -> Space {
        self.ledger.lock().devices.get(&device).copied().unwrap_or_default()
    }

    pub(super) fn note_space(&self, spaces: impl IntoIterator<Item = Space>) {
        self.ledger.lock().devices.extend(spaces.into_iter().map(|space| (space.device, space)));
        self.recount_room();
    }

    /// The disks that take new segments, most free space first. Equals take turns.
    pub(super) fn by_free_space(&self) -> Vec<(Arc<Member>, Share)> {
        self.shares(&self.ledger.lock(), self.takers())
    }

    fn shares(&self, ledger: &Ledger, mut members: Vec<Arc<Member>>) -> Vec<(Arc<Member>, Share)> {
        let turn = self.next_segment.load(Ordering::Relaxed) as usize % members.len().max(1);
        members.rotate_left(turn);
        let devices: Vec<u64> = members.iter().map(|member| member.link.read().device).collect();
        let share = |device: &u64| {
            let space = ledger.devices.get(device).copied().unwrap_or_default();
            let sharers = devices.iter().filter(|other| *other == device).count() as u64;
            let total = space.total / sharers;
            Share { total, free: space.free / sharers, reserve: fixed_reserve(total) + ledger.index_reserve }
        };
        let mut shares: Vec<_> = members.into_iter().zip(devices.iter().map(share)).collect();
        shares.sort_by_key(|(_, share)| Reverse(share.free));
        shares
    }

    pub(super) fn recount_room(&self) {
        let mut ledger = self.ledger.lock();
        ledger.room = self.room_on(&self.settings(), &self.shares(&ledger, self.takers()));
    }

    fn room_on(&self, settings: &Settings, disks: &[(Arc<Member>, Share)]) -> Room {
        let shares: Vec<Share> = disks.iter().map(|(_, share)| *share).collect();
        let parity = settings.parity.min(shares.len().saturating_sub(1));
        let k = self.widest(settings, shares.len());
        let code = self.code(&settings.code, k, settings.parity).ok().filter(|_| k > 1);
        let shape =
            code.and_then(|code| Some((code.data_rows(), code.rows(), segment::symbol_for(&code).ok()?)));
        let (data_rows, rows, symbol) = shape.unwrap_or((16, 17, SECTOR));
        // A small pool writes short columns, and each has a trailer of two sectors at least.
        let smallest = shares.iter().map(|share| share.total).min().unwrap_or(0);
        let column =
            (smallest / PACKS_IN_POOL).max(SMALLEST_PACK / k as u64).max((data_rows * symbol) as u64);
        let fits = |size: fn(&Share) -> u64| {
            let sizes: Vec<u64> = shares.iter().map(size).collect();
            let bytes = data_that_fits(&sizes, k + parity, parity) / rows as u64 * data_rows as u64;
            // Then the checksum tables and the padding of last stripes.
            bytes - bytes / (1 + column / (2 * SECTOR as u64)) - bytes / 128
        };
        Room {
            capacity: fits(|share| share.total.saturating_sub(share.reserve)),
            available: fits(|share| share.free.saturating_sub(share.reserve)),
            for_compaction: fits(|share| share.free.saturating_sub(share.reserve / 2)),
            k: k as u64,
            segment: if disks.iter().all(|(member, _)| member.is_instant()) {
                LONGEST_SEGMENT_IN_MEMORY
            } else {
                k as u64 * LONGEST_COLUMN
            },
            strained: shares.iter().any(|share| share.free < share.reserve / 2),
            for_index: shares
                .iter()
                .map(|share| share.free.saturating_sub(share.reserve - fixed_reserve(share.total) / 2))
                .min()
                .unwrap_or(0),
            stripe: (k * data_rows * symbol) as u64,
            reserve: shares.iter().map(|share| fixed_reserve(share.total)).min().unwrap_or(0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::data_that_fits;

    #[test]
    fn mixed_sizes_yield_all_but_the_largest() {
        assert_eq!(data_that_fits(&[200, 200, 400, 600, 600], 5, 2), 800);
        assert_eq!(data_that_fits(&[100, 900], 2, 1), 100);
        assert_eq!(data_that_fits(&[0, 0, 500, 500], 4, 2), 0);
    }

    #[test]
    fn a_narrow_stripe_spends_more_on_parity() {
        assert_eq!(data_that_fits(&[600; 6], 6, 2), 2400);
        assert_eq!(data_that_fits(&[600; 6], 4, 2), 1800);
    }
}
