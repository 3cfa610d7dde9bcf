//! What is remembered of scrubs and of lost data from one mount to the next.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Error, Volume};
use crate::pool::{DiskNo, Result};
use crate::store::{Address, Fetch, PackId, Table};

/// Lost ranges that are remembered. One is enough to call the pool damaged; scrub finds them all again.
const MAX_LOST: usize = 4096;

/// The sums of a scrub. The counts are sectors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScrubSummary {
    /// Seconds since 1970; 0 while it runs.
    pub finished: u64,
    pub checked_bytes: u64,
    pub repaired_in_column: u64,
    pub repaired_across_columns: u64,
    pub unrepairable: u64,
    pub not_written_back: u64,
    pub index_damaged: bool,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Health {
    /// When the pool was made, in seconds since 1970: the first scrub is due one interval later.
    pub created: u64,
    pub last_scrub: Option<ScrubSummary>,
    /// A scrub under way: the next pack to check, and the sums so far.
    pub unfinished: Option<(PackId, ScrubSummary)>,
    /// Addresses that could not be read when they were last checked.
    pub lost: Vec<Range<u64>>,
    /// Whether a rebalance has been asked for and has not finished.
    pub rebalancing: bool,
    /// The disks that were there each time `lost` was added to or checked, in this mount.
    #[serde(skip)]
    checked_with: Vec<DiskNo>,
}

pub fn unix_time() -> u64 {
    crate::ambient::wall_clock().tv_sec.try_into().unwrap_or(0)
}

/// The same addresses as sorted ranges that do not touch.
fn joined(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        kept.end = if touches { kept.end.max(next.end) } else { kept.end };
        touches
    });
    ranges
}

impl Volume {
    pub(super) fn load_health(&self) -> Result<()> {
        let stored = self.store.read().view().get(&Table::Health.key());
        match stored {
            Ok(Some(health)) => *self.health.lock() = health,
            Ok(None) => self.change_health(|health| health.created = unix_time())?,
            Err(_) => {
                self.health.lock().last_scrub =
                    Some(ScrubSummary { index_damaged: true, ..Default::default() })
            }
        }
        Ok(())
    }

    /// Changes it in memory, and in the index too if the pool takes writes.
    pub(super) fn change_health(&self, change: impl FnOnce(&mut Health)) -> Result<()> {
        let readable = self.readable_disks();
        let mut health = self.health.lock();
        change(&mut health);
        health.checked_with.retain(|no| readable.contains(no));
        health.lost = joined(std::mem::take(&mut health.lost));
        health.lost.truncate(MAX_LOST);
        drop(health);
        let stored = self.store.transact(|txn| {
            txn.put(Table::Health.key(), &*self.health.lock());
            Ok(())
        });
        match stored {
            Err(Error::ReadOnly | Error::TooFewDisks { .. }) => Ok(()),
            other => other,
        }
    }

    /// The names of the files that have bytes at these addresses.
    pub(super) fn names_of(&self, lost: Vec<Range<u64>>) -> Result<Vec<String>> {
        let names = if lost.is_empty() { Vec::new() } else { self.fs.names_touching(&joined(lost))? };
        Ok(names.iter().map(|name| String::from_utf8_lossy(name).into_owned()).collect())
    }

    pub(super) fn readable_disks(&self) -> Vec<DiskNo> {
        self.pool.disks().into_iter().filter(|disk| disk.health.is_readable()).map(|disk| disk.no).collect()
    }

    /// Whether a file still has bytes that were found lost. A disk that has come since may have brought them back.
    pub(super) fn has_lost_data(&self) -> bool {
        let readable = self.readable_disks();
        let before = std::mem::replace(&mut self.health.lock().checked_with, readable.clone());
        if readable.iter().any(|no| !before.contains(no))
            && let Err(error) = self.forget_recovered()
        {
            log::warn!("cannot record that lost data is back: {error}");
        }
        let lost = self.health.lock().lost.clone();
        lost.into_iter().any(|range| self.store.read().view().is_live(range).unwrap_or(true))
    }

    /// Forgets the lost ranges that have been deleted or can be read again.
    pub(super) fn forget_recovered(&self) -> Result<()> {
        let mut recovered = self.health.lock().lost.clone();
        recovered.retain(|range| self.reads_back(range).is_ok());
        if recovered.is_empty() {
            return Ok(());
        }
        self.change_health(|health| health.lost.retain(|range| !recovered.contains(range)))
    }

    fn reads_back(&self, range: &Range<u64>) -> Result<()> {
        const STEP: u64 = 1 << 20;
        for start in range.clone().step_by(STEP as usize) {
            let mut fetch = Fetch::default();
            self.store.read().find_live(&mut fetch, Address(start), STEP.min(range.end - start), 0)?;
            self.store.fetch(fetch, &mut vec![0; STEP as usize])?;
        }
        Ok(())
    }
}
