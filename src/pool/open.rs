//! Opening a pool: which disks are here, which root is the newest, and whether it is safe to write.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

use super::column::ChecksumCache;
use super::error::list;

use super::member::{LAST_PATIENCE, Link, Member, PATIENCE};
use super::publish::Head;
use super::root::{MemberRecord, Root};
use super::survey::Survey;
use super::watch::Door;
use super::{Error, Health, Pool, PoolId, Result, Signal, feature};
use crate::disk::Bay;
use crate::limits::MAX_DISKS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    ReadOnly,
    /// Read-only, and with any number of disks missing.
    Rescue,
}

#[derive(Clone, Debug)]
pub struct OpenOptions {
    pub access: Access,
    /// Write even without a majority of the disks.
    pub degraded: bool,
    /// Bytes of memory for index blocks and checksums.
    pub cache: u64,
}

impl Default for OpenOptions {
    fn default() -> OpenOptions {
        OpenOptions { access: Access::ReadWrite, degraded: false, cache: 256 << 20 }
    }
}

#[derive(Clone, Copy)]
pub struct Mode {
    pub asked: Access,
    pub writable: bool,
}

/// Surveys all doors at once. A disk that cannot be read counts as missing, unless the cause is the user's
/// to fix.
fn survey_all(bay: &Arc<dyn Bay>, doors: &[Arc<Door>], warnings: &mut Vec<String>) -> Result<Vec<Survey>> {
    let mut replies: Vec<_> = doors.iter().map(|door| (door, door.knock(bay))).collect();
    let mut found: Vec<Survey> = Vec::new();
    let started = Instant::now();
    // Those that answer show how many the pool can do without, and so how long to wait for the rest.
    while !replies.is_empty() {
        let at = replies.iter().position(|(door, _)| door.lane.is_idle());
        let root = found.iter().find_map(|survey| survey.root.as_ref());
        let enough = root.is_some_and(|root| found.len() + root.settings.parity >= root.members.len());
        let out_of_time = started.elapsed() > if enough { PATIENCE } else { LAST_PATIENCE };
        if at.is_none() && !out_of_time {
            std::thread::sleep(std::time::Duration::from_micros(200) + started.elapsed() / 16);
            continue;
        }
        let (door, reply) = replies.remove(at.unwrap_or(0));
        match reply.wait(|_| out_of_time).map_err(Error::io(&door.path)).flatten() {
            Ok(survey) => found.extend(survey),
            Err(Error::Io { path, source }) if source.kind() != ErrorKind::PermissionDenied => {
                warnings.push(format!("{path:?} is left out: {source}"));
            }
            Err(error) => return Err(error),
        }
    }
    found.sort_by_key(|survey| doors.iter().position(|door| door.path == survey.path));
    Ok(found)
}

fn paths<'a>(surveys: impl IntoIterator<Item = &'a Survey>) -> Vec<PathBuf> {
    surveys.into_iter().map(|survey| survey.path.clone()).collect()
}

/// The one pool that the disks belong to, each of them once.
fn identify(found: &[Survey], given: &[PathBuf]) -> Result<PoolId> {
    let votes = |pool: PoolId| found.iter().filter(|survey| survey.label.pool == pool).count();
    let most = found.iter().rev().map(|survey| survey.label.pool).max_by_key(|&pool| votes(pool));
    let pool = most.ok_or_else(|| Error::NoPool { paths: given.to_vec() })?;
    let (ours, foreign): (Vec<&Survey>, Vec<&Survey>) =
        found.iter().partition(|survey| survey.label.pool == pool);
    if !foreign.is_empty() {
        return Err(Error::Foreign { foreign: paths(foreign), ours: paths(ours) });
    }
    for (at, survey) in found.iter().enumerate() {
        if let Some(twin) = found[..at].iter().find(|earlier| earlier.label == survey.label) {
            return Err(Error::Duplicate(twin.path.clone(), survey.path.clone()));
        }
    }
    Ok(pool)
}

/// The newest root, with the highest promise of any disk. Drops disks that have left the pool.
fn newest_root(found: &mut Vec<Survey>, warnings: &mut Vec<String>) -> Result<Root> {
    let newest = found.iter().filter_map(|survey| survey.root.as_ref()).max_by_key(|root| root.name());
    let mut root = newest.ok_or_else(|| Error::NoRoot(paths(&*found)))?.clone();
    for former in
        found.extract_if(.., |survey| root.members.iter().all(|member| member.id != survey.label.disk))
    {
        warnings.push(format!("{:?} is left out: it is no longer a disk of this pool", former.path));
    }
    let diverged = |survey: &&Survey| survey.root.as_ref().is_some_and(|other| root.has_diverged_from(other));
    let (theirs, ours): (Vec<&Survey>, Vec<&Survey>) = found.iter().partition(diverged);
    if !theirs.is_empty() {
        return Err(Error::Diverged(paths(ours), paths(theirs)));
    }
    root.promise = found.iter().map(|survey| survey.promise).fold(root.promise, u32::max);
    Ok(root)
}

fn member(record: &MemberRecord, found: &[Survey]) -> Arc<Member> {
    let survey = found.iter().find(|survey| survey.label.disk == record.id);
    let path = survey.map_or_else(|| OsStr::from_bytes(&record.path).into(), |survey| survey.path.clone());
    let link = Link::new(path, survey.map(|survey| (survey.disk.clone(), survey.space.device)));
    Arc::new(Member::new(record.no, record.id, link, record.role, record.errors))
}

fn choose_mode(
    members: &[Arc<Member>],
    parity: usize,
    options: &OpenOptions,
    warnings: &mut Vec<String>,
) -> Result<Mode> {
    let missing: Vec<PathBuf> = members.iter().filter(|m| !m.is_readable()).map(|m| m.path()).collect();
    let total = members.len();
    if missing.len() > parity && options.access != Access::Rescue {
        return Err(Error::TooFewDisks { missing, total, parity, full: false });
    }
    if !missing.is_empty() {
        warnings.push(format!(
            "the pool is degraded: {} of {total} disks missing: {}",
            missing.len(),
            list(&missing)
        ));
    }
    let mut writable = options.access == Access::ReadWrite;
    if writable && missing.len() * 2 >= total && !options.degraded {
        writable = false;
        warnings.push(
            "the pool is read-only without a majority of its disks. \
             If the others are not in use elsewhere, mount with `-o degraded` to write"
                .into(),
        );
    }
    Ok(Mode { asked: options.access, writable })
}

impl Pool {
    /// Locks the disks and reads their roots. Writes nothing: that starts with [`Pool::claim`].
    pub fn open(bay: Arc<dyn Bay>, given: &[PathBuf], options: &OpenOptions) -> Result<Pool> {
        if given.len() > 2 * MAX_DISKS {
            return Err(Error::Refused(format!("a pool has at most {MAX_DISKS} disks, not {}", given.len())));
        }
        let mut warnings = Vec::new();
        let doors: Vec<Arc<Door>> = given.iter().map(|path| Arc::new(Door::new(path))).collect();
        let mut found = survey_all(&bay, &doors, &mut warnings)?;
        let id = identify(&found, given)?;
        let root = newest_root(&mut found, &mut warnings)?;
        if options.access == Access::ReadWrite {
            feature::refuse_unwritable(&root.features)?;
        }
        let members: Vec<Arc<Member>> = root.members.iter().map(|record| member(record, &found)).collect();
        let mode = choose_mode(&members, root.settings.parity, options, &mut warnings)?;
        let pool = Pool {
            id,
            bay,
            mode,
            warnings,
            members: RwLock::new(members),
            doors: Mutex::new(doors),
            searching: Mutex::new(()),
            settings: RwLock::new(root.settings.clone()),
            head: Mutex::new(Head { root, journal_end: None }),
            root_is_stale: AtomicBool::new(false),
            next_segment: AtomicU64::new(0),
            ledger: Mutex::default(),
            codes: Mutex::default(),
            checksums: ChecksumCache::new(options.cache / 4),
            pins: Arc::default(),
            retired: Mutex::default(),
            wounded: Mutex::new(BTreeMap::new()),
            signal: Signal::default(),
        };
        // Fails now, by name, if this version lacks the pool's code.
        pool.code(&pool.settings().code, 1, pool.parity())?;
        pool.note_space(found.iter().map(|survey| survey.space));
        Ok(pool)
    }

    pub fn is_writable(&self) -> bool {
        self.mode.writable
    }

    /// Repairs change nothing that a root says, so they need no majority.
    pub fn may_repair(&self) -> bool {
        self.mode.asked == Access::ReadWrite
    }

    pub fn is_rescue(&self) -> bool {
        self.mode.asked == Access::Rescue
    }

    /// Lets go of the disks and their locks. Every later call fails.
    pub fn release(&self) {
        self.doors.lock().clear();
        for member in self.members() {
            let mut link = member.link.write();
            (link.health, link.disk) = (Health::Missing, None);
        }
    }
}
