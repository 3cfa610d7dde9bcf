//! Snapshots as the commands and the schedule see them.

use std::io;

use serde::{Deserialize, Serialize};

use super::{Error, Progress, Volume};
use crate::pool::Result;

/// What a mount's kernel holds and the filesystem does not.
pub trait Cache: Send + Sync {
    /// Returns once the filesystem has all that programs have written.
    fn write_back(&self) -> io::Result<()>;
    /// Drops its listing of the snapshots.
    fn forget_snapshots(&self);
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotStatus {
    pub name: String,
    /// Seconds since 1970.
    pub created: i64,
    pub scheduled: bool,
}

impl Volume {
    pub fn set_cache(&self, cache: impl Cache + 'static) {
        self.cache.get_or_init(|| Box::new(cache));
    }

    pub(super) fn write_back(&self) -> Result<()> {
        let Some(cache) = self.cache.get().filter(|_| !self.fs.being_written().is_empty()) else {
            return Ok(());
        };
        cache
            .write_back()
            .map_err(|error| Error::Refused(format!("cannot write the kernel's dirty pages: {error}")))
    }

    /// Makes a change to the list of snapshots durable and visible.
    pub(super) fn publish_snapshots(&self) -> Result<()> {
        self.cache.get().into_iter().for_each(|cache| cache.forget_snapshots());
        self.store.commit()
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<SnapshotStatus>> {
        let all = self.fs.snapshots()?.into_iter();
        Ok(all
            .map(|(_, it)| SnapshotStatus {
                name: it.name,
                created: it.taken.seconds,
                scheduled: it.scheduled,
            })
            .collect())
    }

    pub fn create_snapshot(&self, name: &str) -> Result<()> {
        self.refuse_if_read_only()?;
        self.fs.refuse_taken_name(name)?;
        self.write_back()?;
        self.fs.take_snapshot(name, false)?;
        self.publish_snapshots()
    }

    /// Returns once what only the snapshot held is free. If it is stopped, the background does the rest.
    pub fn delete_snapshot(&self, name: &str, progress: &Progress) -> Result<()> {
        self.refuse_if_read_only()?;
        self.fs.delete_snapshot(name, None)?;
        self.publish_snapshots()?;
        self.purge(&|| progress.advance(0))?;
        self.store.checkpoint()
    }

    /// Frees what deleted snapshots held.
    pub(super) fn purge(&self, keep_going: &dyn Fn() -> bool) -> Result<()> {
        while self.fs.purge_some()? {
            if !keep_going() {
                return Err(Error::Cancelled);
            }
        }
        Ok(())
    }
}
