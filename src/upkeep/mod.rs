//! A whole pool as the commands see it, and the work that keeps it sound: scrubbing, healing, compacting.

mod background;
mod create;
mod events;
mod health;
mod pace;
mod progress;
mod reshape;
mod restripe;
mod retention;
mod scrub;
mod scrubber;
mod snapshots;
mod status;
#[cfg(test)]
mod steps;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub use crate::fs::{Compression, Location, check_snapshot_name};
pub use crate::pool::{Access, CreateOptions, Error, OpenOptions};
pub use background::Background;
pub use events::Event;
pub use progress::Progress;
pub use reshape::{NewSettings, SHORTEST_ID};
pub use restripe::JobReport;
pub use retention::Keep;
pub use scrub::ScrubReport;
pub use scrubber::ScrubSchedule;
pub use snapshots::{Cache, SnapshotStatus};
pub use status::{DiskState, DiskStatus, State, Status};

use crate::disk::{Bay, Directories};
use crate::fs::{Caller, Fs, Ino};
use crate::pool::{DiskReport, LABEL, Pool, Result};
use crate::store::{Store, Tuning};

/// An open pool with its filesystem.
pub struct Volume {
    pool: Arc<Pool>,
    store: Arc<Store>,
    fs: Arc<Fs>,
    jobs: progress::Jobs,
    /// What the index says about scrubbing, kept here so that `status` reads no disk.
    health: Mutex<health::Health>,
    events: events::Events,
    /// Held while a command checks and records a change of disks or settings.
    changing: Mutex<()>,
    /// The disks that have left since the pool was opened, so that asking again for a finished job is no error.
    departed: Mutex<Vec<DiskReport>>,
    /// Held while segments are brought to a new layout.
    restriping: Mutex<()>,
    /// Commands that do that or wait to. The background makes way for them.
    waiting_jobs: AtomicUsize,
    /// Bytes a second that a job keeps to while programs are busy.
    job_rate: AtomicU64,
    /// Set if it is mounted.
    cache: OnceLock<Box<dyn Cache>>,
}

impl Volume {
    pub fn holds_pool(directory: &Path) -> bool {
        directory.join(LABEL).exists()
    }

    /// Takes the locks or fails at once. Absent and empty directories count as missing disks.
    pub fn open(directories: &[PathBuf], options: &OpenOptions) -> Result<Arc<Volume>> {
        Volume::open_in(Arc::new(Directories), directories, options, Tuning::new(options.cache))
    }

    pub fn open_in(
        bay: Arc<dyn Bay>,
        paths: &[PathBuf],
        options: &OpenOptions,
        tuning: Tuning,
    ) -> Result<Arc<Volume>> {
        let pool = Arc::new(Pool::open(bay, paths, options)?);
        let store = Arc::new(Store::open(pool.clone(), tuning)?);
        let owner =
            Caller { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() };
        let fs = Arc::new(Fs::open(store.clone(), owner)?);
        let volume = Volume {
            pool,
            store,
            fs,
            jobs: Default::default(),
            health: Mutex::default(),
            events: Default::default(),
            changing: Mutex::new(()),
            departed: Mutex::default(),
            restriping: Mutex::new(()),
            waiting_jobs: AtomicUsize::new(0),
            job_rate: AtomicU64::new(u64::MAX),
            cache: OnceLock::new(),
        };
        volume.load_health()?;
        Ok(Arc::new(volume))
    }

    pub fn id(&self) -> String {
        self.pool.id().to_string()
    }

    pub fn warnings(&self) -> Vec<String> {
        self.pool.warnings().to_vec()
    }

    pub fn read_only(&self) -> bool {
        !self.pool.is_writable()
    }

    fn refuse_if_read_only(&self) -> Result<()> {
        let advice = "Mount it for writing, with `-o degraded` if half of its disks or more are missing";
        if self.read_only() {
            Err(Error::Refused(format!("the pool is read-only. {advice}")))
        } else {
            Ok(())
        }
    }

    pub fn set_compression(&self, compression: Compression) -> Result<()> {
        self.refuse_if_read_only()?;
        // What programs wrote before is not new data.
        self.write_back()?;
        self.fs.set_compression(compression)?;
        self.store.commit()
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    pub fn locate(&self, ino: u64) -> Result<Vec<Location>> {
        Ok(self.fs.locate(Ino(ino))?)
    }

    /// Makes all durable and lets go of the disks.
    pub fn close(&self) -> Result<()> {
        let mut result = Ok(());
        if !self.read_only() {
            self.pool.take_back();
            result = self.fs.reap_orphans().map_err(Error::from).and(self.store.checkpoint());
            self.pool.delete_retired();
        }
        self.pool.release();
        result
    }
}
