//! The state of a pool in figures. Reads no disk while the pool is undamaged.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::events::is_nearly_full;
use super::health::ScrubSummary;
use super::progress::JobStatus;
use super::{Compression, Volume};
use crate::pool::{DiskReport, Health, Result, Role};
use crate::store::Shape;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Healthy,
    /// All data is readable, with less redundancy than it should have.
    Degraded,
    /// Some data is unreadable.
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskState {
    Online,
    Missing,
    Failing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub id: String,
    pub path: String,
    pub state: DiskState,
    /// Whether it is being replaced or removed.
    pub leaving: bool,
    /// The id of the disk that is taking its place.
    pub replaced_by: Option<String>,
    pub read_errors: u64,
    pub write_errors: u64,
    pub repaired_sectors: u64,
    /// What the pool stores on it, and the size and free space of its device.
    pub used_bytes: u64,
    pub size_bytes: u64,
    pub free_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub id: String,
    pub state: State,
    pub code: String,
    pub parity: usize,
    /// Of new data.
    pub compression: Compression,
    /// How many more disks can go now with nothing lost.
    pub tolerates: usize,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub available_bytes: u64,
    pub disks: Vec<DiskStatus>,
    pub jobs: Vec<JobStatus>,
    pub last_scrub: Option<ScrubSummary>,
    /// Whether files or metadata have been found unreadable.
    pub lost_data: bool,
    /// Whether the process that answered has the pool open without writing.
    pub read_only: bool,
}

/// How many more disks can go; negative if too many have.
pub struct Redundancy {
    /// By the weakest segment.
    data: isize,
    /// By what a mount needs.
    disks: isize,
    parity: usize,
}

impl Redundancy {
    fn tolerates(&self) -> usize {
        self.data.min(self.disks).max(0) as usize
    }

    pub fn state(&self) -> State {
        match () {
            // With more than r disks gone the newest root may be gone too, so nothing can be vouched for.
            () if self.data < 0 || self.disks < 0 => State::Damaged,
            () if self.tolerates() < self.parity => State::Degraded,
            () => State::Healthy,
        }
    }
}

impl Volume {
    pub(super) fn redundancy(&self) -> Redundancy {
        let (disks, parity) = (self.pool.disks(), self.pool.settings().parity);
        let readable = |no| disks.iter().any(|disk| disk.no == no && disk.health.is_readable());
        let spare = |shape: &Shape| {
            shape.disks.iter().filter(|&&no| readable(no)).count() as isize - shape.k as isize
        };
        let data = self.store.census().iter().map(|(shape, _)| spare(shape)).min().unwrap_or(isize::MAX);
        let out = disks.iter().filter(|disk| disk.health != Health::Online).count();
        let unreadable = disks.iter().filter(|disk| !disk.health.is_readable()).count();
        // Disks that only refuse writes stop the pool from changing, but lose nothing.
        let counted = if unreadable > parity { unreadable } else { out.min(parity) };
        Redundancy { data, disks: parity as isize - counted as isize, parity }
    }

    /// The running jobs, and one that waits to be resumed.
    fn jobs_and_outstanding(&self) -> Vec<JobStatus> {
        let mut jobs = self.jobs.list();
        if let Some(work) = self.outstanding().filter(|_| jobs.iter().all(|job| job.name == "scrub")) {
            jobs.push(JobStatus {
                name: work.name.into(),
                running: false,
                done_bytes: 0,
                total_bytes: work.bytes(),
            });
        }
        jobs
    }

    pub fn status(&self) -> Result<Status> {
        self.pool.look(Duration::from_secs(1));
        let (settings, usage, redundancy) = (self.pool.settings(), self.store.usage(), self.redundancy());
        let last_scrub = self.health.lock().last_scrub;
        let lost = self.has_lost_data() || last_scrub.is_some_and(|last| last.index_damaged);
        let (census, disks) = (self.store.census(), self.pool.disks());
        let disk = |disk: &DiskReport| DiskStatus {
            id: disk.id.to_string(),
            path: disk.path.to_string_lossy().into_owned(),
            state: match disk.health {
                Health::Online => DiskState::Online,
                Health::Failing | Health::Hung => DiskState::Failing,
                Health::Missing => DiskState::Missing,
            },
            leaving: disk.role != Role::Staying,
            replaced_by: disks
                .iter()
                .find(|heir| Some(heir.no) == disk.role.heir())
                .map(|heir| heir.id.to_string()),
            read_errors: disk.errors.read,
            write_errors: disk.errors.write,
            repaired_sectors: disk.errors.repaired,
            used_bytes: census
                .iter()
                .filter(|(shape, _)| shape.disks.contains(&disk.no))
                .map(|(_, tally)| tally.column)
                .sum(),
            size_bytes: disk.space.total,
            free_bytes: disk.space.free,
        };
        Ok(Status {
            id: self.id(),
            state: if lost { State::Damaged } else { redundancy.state() },
            code: settings.code,
            parity: settings.parity,
            compression: self.fs.compression(),
            tolerates: redundancy.tolerates(),
            capacity_bytes: usage.capacity(),
            used_bytes: usage.live,
            available_bytes: usage.available,
            disks: disks.iter().map(disk).collect(),
            jobs: self.jobs_and_outstanding(),
            last_scrub,
            lost_data: lost,
            read_only: self.read_only(),
        })
    }
}

impl Status {
    pub fn is_nearly_full(&self) -> bool {
        is_nearly_full(self.capacity_bytes.saturating_sub(self.used_bytes), self.capacity_bytes)
    }
}
