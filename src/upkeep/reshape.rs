//! The commands that change a pool's disks and layout. Each checks, records what is wanted in a root, and
//! leaves the moving to [`Volume::finish`], which the background calls too.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use indicatif::HumanBytes;

use super::create::{check_apart, refuse_unless_empty, resolve, with_directories};
use super::restripe::JobReport;
use super::{CreateOptions, Error, Progress, Volume};
use crate::code::Spec;
use crate::pool::{DiskNo, DiskReport, Health, Plan, Result, Role, Settings};

/// An id may be shortened to this many digits.
pub const SHORTEST_ID: usize = 8;

/// Settings to change; the rest stay.
#[derive(Clone, Debug, Default)]
pub struct NewSettings {
    pub parity: Option<usize>,
    pub code: Option<Spec>,
    pub width: Option<usize>,
}

fn refuse<T>(why: String) -> Result<T> {
    Err(Error::Refused(why))
}

/// The disk with this id or last path. Of two with one path, it is the one that is leaving or missing.
fn find<'a>(disks: &'a [DiskReport], name: &Path) -> Option<&'a DiskReport> {
    let id = name.to_str().filter(|id| id.len() >= SHORTEST_ID);
    let best = |test: &dyn Fn(&DiskReport) -> bool| {
        disks.iter().filter(|disk| test(disk)).max_by_key(|disk| (disk.role != Role::Staying, disk.health))
    };
    // Following the links of a hung disk's path would hang too.
    best(&|disk| disk.path == name || id.is_some_and(|id| disk.id.to_string().starts_with(id)))
        .or_else(|| best(&|disk| disk.health != Health::Hung && is_same_place(&disk.path, name)))
}

fn is_same_place(one: &Path, other: &Path) -> bool {
    one == other || matches!((resolve(one), resolve(other)), (Ok(one), Ok(other)) if one == other)
}

impl Volume {
    fn find_disk(&self, name: &Path) -> Result<DiskReport> {
        match find(&self.pool.disks(), name) {
            Some(disk) => Ok(disk.clone()),
            None => refuse(format!(
                "{name:?} is not a disk of this pool. Give its last path or its id, as `ebrfs status` shows them"
            )),
        }
    }

    /// Has the pool look for its missing disks at those of their last paths that pass `test`.
    pub fn watch_for_missing(&self, test: impl Fn(&Path) -> bool) {
        let missing = self.pool.disks().into_iter().filter(|disk| disk.health == Health::Missing);
        missing.filter(|disk| test(&disk.path)).for_each(|disk| self.pool.watch_path(&disk.path));
    }

    fn staying(&self) -> Vec<DiskReport> {
        self.pool.disks().into_iter().filter(|disk| disk.role == Role::Staying).collect()
    }

    fn begin_change(&self) -> Result<parking_lot::MutexGuard<'_, ()>> {
        self.refuse_if_read_only()?;
        let alone = self.changing.lock();
        self.pool.look(std::time::Duration::MAX);
        self.pool.take_back();
        self.store.checkpoint()?;
        self.pool.check_quorum().map(|()| alone)
    }

    /// Checks a directory, makes it if need be, and has it join. Returns warnings.
    fn join(&self, directory: &Path, replaces: Option<DiskNo>) -> Result<Vec<String>> {
        let present =
            self.pool.disks().into_iter().filter(|disk| disk.health.is_readable()).map(|disk| disk.path);
        let mut all: Vec<PathBuf> = present.collect();
        if all.iter().any(|path| is_same_place(path, directory)) {
            return refuse(format!(
                "{directory:?} is already a disk of this pool. Give an empty directory on the new disk"
            ));
        }
        all.push(directory.to_owned());
        let mut warnings = check_apart(&all)?;
        warnings.retain(|warning| warning.contains(&format!("{directory:?}")));
        if !Volume::holds_pool(directory) {
            refuse_unless_empty(directory)?;
        }
        with_directories(&[directory.to_owned()], || self.pool.join(directory, replaces).map(drop))?;
        self.store.checkpoint().map(|()| warnings)
    }

    /// Makes a directory a disk of the pool. Its space can be used at once. Returns warnings.
    pub fn add(&self, directory: &Path) -> Result<Vec<String>> {
        let _alone = self.begin_change()?;
        self.join(directory, None)
    }

    /// Starts to rebuild a dead or living disk into `new`, unless that has begun already. Returns warnings.
    pub fn begin_replace(&self, old: &Path, new: &Path) -> Result<Vec<String>> {
        let _alone = self.begin_change()?;
        let (disks, departed) = (self.pool.disks(), self.departed.lock().clone());
        let heir_of = |old: &DiskReport| {
            let heir = disks.iter().find(|disk| Some(disk.no) == old.role.heir())?;
            (heir.health == Health::Online && is_same_place(&heir.path, new)).then_some(heir.no)
        };
        let present = find(&disks, old);
        // Once it is over, the old name stands for no disk, or for the heir.
        let is_over = |heir| present.is_none_or(|disk| disk.no == heir);
        if present.and_then(heir_of).is_some() || find(&departed, old).and_then(heir_of).is_some_and(is_over)
        {
            return Ok(Vec::new());
        }
        self.join(new, Some(self.find_disk(old)?.no))
    }

    /// Starts to drain a disk, if the rest can hold the data.
    pub fn begin_remove(&self, disk: &Path) -> Result<()> {
        let _alone = self.begin_change()?;
        if find(&self.pool.disks(), disk).is_none() && find(&self.departed.lock().clone(), disk).is_some() {
            return Ok(());
        }
        let (disk, settings) = (self.find_disk(disk)?, self.pool.settings());
        let rest: Vec<DiskReport> = self.staying().into_iter().filter(|other| other.no != disk.no).collect();
        let online = rest.iter().filter(|other| other.health == Health::Online).count();
        if online <= settings.parity {
            return refuse(format!(
                "without {:?} only {online} disks would be online, and parity {} needs {}. Replace the disk, add one, or lower the parity first",
                disk.path,
                settings.parity,
                settings.parity + 1
            ));
        }
        self.refuse_unless_it_fits(&settings, &rest, &format!("without {:?}", disk.path))?;
        self.pool.set_role(disk.no, Role::Leaving { heir: None });
        self.store.checkpoint()
    }

    /// Starts to convert the pool to new settings, if its data fits under them.
    pub fn begin_set(&self, new: &NewSettings) -> Result<()> {
        let _alone = self.begin_change()?;
        let (old, staying) = (self.pool.settings(), self.staying());
        let parity = new.parity.unwrap_or(old.parity);
        let width = new.width.or(old.width.map(|width| width.min(staying.len())));
        let plan =
            |code: Spec| Plan::new(staying.len(), &CreateOptions { parity: Some(parity), code, width });
        let plan = match &new.code {
            Some(code) => plan(code.clone())?,
            // The code keeps its parameters if they still fit.
            None => plan(old.code.parse()?)
                .or_else(|_| plan(old.code.split(':').next().unwrap_or_default().parse()?))?,
        };
        let disks = self.pool.disks();
        let out = disks.iter().filter(|disk| disk.health != Health::Online).count();
        let online = staying.iter().filter(|disk| disk.health == Health::Online).count();
        if out > parity || online <= parity {
            return refuse(format!(
                "parity {parity} cannot be set while {out} of {} disks are out. Bring them back or replace them first",
                disks.len()
            ));
        }
        self.refuse_unless_it_fits(plan.settings(), &staying, "with these settings")?;
        self.pool.set_settings(plan);
        self.store.checkpoint()
    }

    pub fn begin_rebalance(&self) -> Result<()> {
        let _alone = self.begin_change()?;
        self.change_health(|health| health.rebalancing = true)?;
        self.store.commit()
    }

    fn refuse_unless_it_fits(&self, settings: &Settings, disks: &[DiskReport], case: &str) -> Result<()> {
        let census = self.store.census_of_data();
        let stored = |no| {
            census.iter().filter(|(shape, _)| shape.disks.contains(&no)).map(|(_, tally)| tally.column).sum()
        };
        let disks: Vec<(DiskNo, u64)> = disks.iter().map(|disk| (disk.no, stored(disk.no))).collect();
        let (needed, room) = (self.store.usage().live, self.pool.capacity_with(settings, &disks));
        if needed > room {
            return refuse(format!(
                "the data would not fit: it is {} ({needed} bytes), and {case} the pool holds {} ({room} bytes). Delete {} or add a disk first",
                HumanBytes(needed),
                HumanBytes(room),
                HumanBytes(needed - room)
            ));
        }
        Ok(())
    }

    /// Does all that has been begun, taking over from the background. It yields to programs.
    pub fn finish(&self, progress: &Progress) -> Result<JobReport> {
        self.waiting_jobs.fetch_add(1, SeqCst);
        let mut courtesy = self.courtesy();
        let result = self.converge(progress, &mut |bytes| {
            std::thread::sleep(courtesy.pause_after(bytes));
            true
        });
        self.waiting_jobs.fetch_sub(1, SeqCst);
        self.pool.signal.raise();
        let mut report = result?;
        // An earlier run of the same job may have met damage too.
        self.forget_recovered()?;
        let known = self.health.lock().lost.clone();
        report.damaged_files.extend(self.names_of(known)?);
        report.damaged_files.sort();
        report.damaged_files.dedup();
        match self.outstanding() {
            Some(work) if report.damaged_files.is_empty() => refuse(format!(
                "the {} cannot finish with the disks that are online, and {} are still to move. See `ebrfs status`, then run the command again",
                work.name,
                HumanBytes(work.bytes())
            )),
            work => Ok(JobReport { unfinished: work.map(|work| work.name.into()), ..report }),
        }
    }
}
