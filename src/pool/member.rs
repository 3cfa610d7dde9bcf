//! One disk of a pool: its state, and calls to it that end even if the disk hangs.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::lane::{Lane, Reply};
use super::{DiskId, DiskNo, Error, LABEL, Pool, Result, Role};
use crate::disk::{Disk, Space};

/// How long a disk may take over a call while the pool can do without it.
pub const PATIENCE: Duration = Duration::from_secs(7);
/// How long it may take otherwise: enough for every disk to spin up in turn.
pub const LAST_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Online,
    /// A write failed. It is still read, since every sector is checked.
    Failing,
    /// It does not answer.
    Hung,
    Missing,
}

impl Health {
    pub fn is_readable(self) -> bool {
        self <= Health::Failing
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ErrorCounts {
    /// Reads that failed or timed out.
    pub read: u64,
    /// Writes and flushes that failed.
    pub write: u64,
    /// Bad sectors that were found and rewritten.
    pub repaired: u64,
}

pub struct Member {
    pub no: DiskNo,
    pub id: DiskId,
    pub lane: Lane,
    pub link: RwLock<Link>,
    pub role: Mutex<Role>,
    pub errors: Mutex<ErrorCounts>,
    /// Set while the disk may hold files that nothing refers to.
    pub needs_sweep: AtomicBool,
}

#[derive(Clone)]
pub struct Link {
    pub path: PathBuf,
    /// Absent while missing: holding it would keep the disk from being unmounted.
    pub disk: Option<Arc<dyn Disk>>,
    pub health: Health,
    pub since: Instant,
    /// Whether it was set aside for lack of room.
    pub full: bool,
    /// The device whose space it draws on.
    pub device: u64,
}

#[derive(Clone)]
pub struct DiskReport {
    pub no: DiskNo,
    pub id: DiskId,
    pub path: PathBuf,
    pub health: Health,
    pub role: Role,
    pub errors: ErrorCounts,
    pub space: Space,
}

impl Link {
    /// To a disk and its device, or to none.
    pub fn new(path: PathBuf, found: Option<(Arc<dyn Disk>, u64)>) -> Link {
        let health = if found.is_some() { Health::Online } else { Health::Missing };
        let (disk, device) = found.unzip();
        Link { path, disk, health, since: Instant::now(), full: false, device: device.unwrap_or(0) }
    }
}

impl Member {
    pub fn new(no: DiskNo, id: DiskId, link: Link, role: Role, errors: ErrorCounts) -> Member {
        let (link, role, errors) = (RwLock::new(link), Mutex::new(role), Mutex::new(errors));
        Member { no, id, lane: Lane::default(), link, role, errors, needs_sweep: AtomicBool::new(true) }
    }

    pub fn role(&self) -> Role {
        *self.role.lock()
    }

    pub fn is_leaving(&self) -> bool {
        self.role() != Role::Staying
    }

    pub fn health(&self) -> Health {
        self.link.read().health
    }

    pub fn path(&self) -> PathBuf {
        self.link.read().path.clone()
    }

    pub fn is_instant(&self) -> bool {
        self.link.read().disk.as_ref().is_some_and(|disk| disk.is_instant())
    }

    pub fn is_readable(&self) -> bool {
        self.health().is_readable()
    }

    pub fn is_writable(&self) -> bool {
        self.health() == Health::Online
    }
}

/// A call under way. Waiting for it sets the disk aside if the call shows that it should be.
#[must_use]
pub struct Call<'a, T> {
    pool: &'a Pool,
    member: Arc<Member>,
    writes: bool,
    reply: Reply<T>,
}

/// Marks an error as the loss of the whole disk.
fn gone(cause: io::Error) -> io::Error {
    io::Error::new(ErrorKind::NotConnected, cause)
}

impl<T> Call<'_, T> {
    pub fn wait(self) -> io::Result<T> {
        self.wait_at_most(Duration::MAX)
    }

    /// Gives up after `limit`, without holding that against the disk.
    pub fn wait_at_most(self, limit: Duration) -> io::Result<T> {
        let Call { pool, member, writes, reply } = self;
        let mut impatient = false;
        let result = reply.wait(|age| {
            impatient = age > limit;
            impatient
                || age > LAST_PATIENCE
                || age > PATIENCE && pool.unwritable().len() < pool.parity()
                || member.health() == Health::Hung
        });
        if let (Err(error), false) = (&result, impatient) {
            pool.blame(&member, writes, error);
        }
        result
    }
}

impl Pool {
    pub(super) fn members(&self) -> Vec<Arc<Member>> {
        self.members.read().clone()
    }

    pub(super) fn member(&self, no: DiskNo) -> Option<Arc<Member>> {
        let members = self.members.read();
        members.binary_search_by_key(&no, |member| member.no).ok().map(|at| members[at].clone())
    }

    pub(super) fn readable(&self, no: DiskNo) -> Option<Arc<Member>> {
        self.member(no).filter(|member| member.is_readable())
    }

    fn unwritable(&self) -> Vec<PathBuf> {
        self.members
            .read()
            .iter()
            .filter(|member| !member.is_writable())
            .map(|member| member.path())
            .collect()
    }

    pub fn all_disks_take_writes(&self) -> bool {
        self.unwritable().is_empty()
    }

    /// Fails unless all but r disks can be written, which is what keeps two mounts from missing each other.
    pub fn check_quorum(&self) -> Result<()> {
        let (missing, parity) = (self.unwritable(), self.parity());
        if missing.len() > parity {
            let members = self.members();
            let crowded =
                members.iter().filter(|member| member.health() == Health::Failing && member.link.read().full);
            let full = missing.len() <= parity + crowded.count();
            return Err(Error::TooFewDisks { missing, total: members.len(), parity, full });
        }
        Ok(())
    }

    pub fn disks(&self) -> Vec<DiskReport> {
        let report = |member: &Arc<Member>| {
            let Link { path, health, device, .. } = member.link.read().clone();
            let space = if health == Health::Missing { Space::default() } else { self.space_of(device) };
            DiskReport {
                no: member.no,
                id: member.id,
                path,
                health,
                role: member.role(),
                errors: *member.errors.lock(),
                space,
            }
        };
        self.members().iter().map(report).collect()
    }

    pub(super) fn start_read<T: Send + 'static>(
        &self,
        member: &Arc<Member>,
        job: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Call<'_, T> {
        self.start(member, false, |disk| {
            job(disk).map_err(|error| disk.check(LABEL).map_or_else(gone, |()| error))
        })
    }

    /// The label is checked before, so that a wiped directory is left alone, and after, so that a write
    /// counts only if the disk was still there to keep it.
    pub(super) fn start_write<T: Send + 'static>(
        &self,
        member: &Arc<Member>,
        job: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Call<'_, T> {
        self.start(member, true, |disk| {
            disk.check(LABEL).map_err(gone)?;
            let result = job(disk);
            disk.check(LABEL).map_err(gone)?;
            result
        })
    }

    fn start<T: Send + 'static>(
        &self,
        member: &Arc<Member>,
        writes: bool,
        job: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Call<'_, T> {
        let link = member.link.read();
        let disk = link.disk.clone().filter(|_| link.health.is_readable());
        drop(link);
        let reply = match disk {
            Some(disk) => member.lane.start(disk.is_instant(), move || job(&*disk)),
            None => Reply::Ready(Err(ErrorKind::HostUnreachable.into())),
        };
        Call { pool: self, member: member.clone(), writes, reply }
    }

    fn blame(&self, member: &Member, writes: bool, error: &io::Error) {
        let health = match error.kind() {
            // It was set aside before the call.
            ErrorKind::HostUnreachable => return,
            ErrorKind::NotConnected => return self.set_aside(member, Health::Missing, error),
            // A full disk and an absent file are for the caller to deal with.
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::NotFound => return,
            ErrorKind::TimedOut => Health::Hung,
            _ if writes => Health::Failing,
            _ => Health::Online,
        };
        self.count(member, |errors| if writes { errors.write += 1 } else { errors.read += 1 });
        self.set_aside(member, health, error);
    }

    pub(super) fn count(&self, member: &Member, change: impl FnOnce(&mut ErrorCounts)) {
        change(&mut member.errors.lock());
        self.note_change();
    }

    /// Lowers a disk's health; never raises it.
    pub(super) fn set_aside(&self, member: &Member, health: Health, cause: &io::Error) {
        let mut link = member.link.write();
        if health <= link.health {
            return;
        }
        log::warn!("disk {:?} is set aside: {cause}", link.path);
        (link.health, link.since) = (health, crate::ambient::now());
        link.full = is_full(cause);
        let _closed_after_unlock = if health == Health::Missing { link.disk.take() } else { None };
        drop(link);
        self.recount_room();
        self.note_change();
    }

    pub(super) fn note_change(&self) {
        self.root_is_stale.store(true, Ordering::SeqCst);
        self.signal.raise();
    }
}

/// Writes a whole file and makes it durable.
pub fn write_durably(disk: &dyn Disk, name: &str, data: &[u8]) -> io::Result<()> {
    disk.create(name, data)?;
    disk.flush(name)?;
    disk.flush_name(name)
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
