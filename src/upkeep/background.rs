//! The threads of a mounted pool. Each sleeps until there is work, so an idle pool does no I/O.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::events::Reported;
use super::restripe::Outstanding;
use super::retention::Schedule;
use super::{Error, Keep, Progress, ScrubSchedule, Volume};
use crate::disk::Buffer;
use crate::pool::{Result, SegmentId};

/// Changes are committed once there has been none for this long, or the oldest is that old.
const QUIET: Duration = Duration::from_millis(500);
const OLDEST: Duration = Duration::from_secs(4);
/// How often the disks are looked at. That costs a `stat`, which the kernel answers from memory.
const WATCH: Duration = Duration::from_secs(2);
/// Compaction waits this long after the last change.
const SETTLED: Duration = Duration::from_secs(2);
/// A segment that could not be healed is left alone this long, however often it is read.
const HOPELESS: Duration = Duration::from_secs(600);
/// The wall clock can jump, as after a suspend, so it is looked at this often.
const CLOCK: Duration = Duration::from_secs(60);
const UNTIL_WOKEN: Duration = Duration::from_secs(3600);

pub struct Background {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

struct Shared {
    volume: Arc<Volume>,
    stopping: AtomicBool,
}

impl Background {
    pub fn start(volume: &Arc<Volume>, schedule: ScrubSchedule, snapshots: Vec<Keep>) -> Background {
        let shared = Arc::new(Shared { volume: volume.clone(), stopping: AtomicBool::new(false) });
        let mut background = Background { shared, threads: Vec::new() };
        volume.job_rate.store(schedule.rate, SeqCst);
        let mut reported = Reported::default();
        background.spawn("watch", move |shared| shared.watch(&mut reported));
        if volume.pool.may_repair() {
            let mut hopeless = HashMap::new();
            background.spawn("heal", move |shared| shared.heal(&mut hopeless));
        }
        if !volume.read_only() {
            background.spawn("write", Shared::write);
            background.spawn("write", Shared::write);
            background.spawn("commit", Shared::commit);
            background.spawn("merge", Shared::merge);
            background.spawn("tidy", Shared::tidy);
            background.spawn("purge", Shared::purge);
            let mut left_over = None;
            background.spawn("restripe", move |shared| shared.restripe(&mut left_over));
            if !snapshots.is_empty() {
                let mut schedule = Schedule::new(snapshots);
                background.spawn("snapshot", move |shared| Ok(schedule.step(&shared.volume)?.min(CLOCK)));
            }
            if let Some(interval) = schedule.interval {
                background.spawn("scrub", move |shared| shared.scrub(interval, schedule.rate));
            }
        }
        background
    }

    /// Runs `step` again and again. It returns how long to sleep unless the pool's signal is raised.
    /// After a failure it rests, longer each time.
    fn spawn(
        &mut self,
        name: &'static str,
        mut step: impl FnMut(&Shared) -> Result<Duration> + Send + 'static,
    ) {
        let shared = self.shared.clone();
        let run = move || {
            let (mut seen, mut rest) = (0, Duration::ZERO);
            while shared.keep_going() {
                match catch_unwind(AssertUnwindSafe(|| step(&shared))) {
                    Ok(Ok(sleep)) => {
                        rest = Duration::ZERO;
                        if shared.keep_going() {
                            shared.volume.pool.signal.wait(&mut seen, sleep);
                        }
                    }
                    Ok(Err(Error::Cancelled)) => {}
                    failure => {
                        if let Ok(Err(error)) = failure {
                            log::error!("{name}: {error}");
                        }
                        let longest = Duration::from_secs(if name == "commit" { 4 } else { 300 });
                        rest = (rest * 2).clamp(Duration::from_secs(1), longest);
                        shared.pause(rest);
                    }
                }
            }
        };
        self.threads
            .push(std::thread::Builder::new().name(name.into()).spawn(run).expect("a thread can be started"));
    }

    /// Returns once every thread has ended.
    pub fn stop(self) {
        drop(self);
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        self.shared.volume.pool.signal.raise();
        // Each thread catches its own panics.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Shared {
    fn keep_going(&self) -> bool {
        !self.stopping.load(SeqCst)
    }

    /// Sleeps, and returns whether to go on.
    fn pause(&self, time: Duration) -> bool {
        let (start, mut seen) = (Instant::now(), 0);
        while self.keep_going() && start.elapsed() < time {
            self.volume.pool.signal.wait(&mut seen, time.saturating_sub(start.elapsed()).min(UNTIL_WOKEN));
        }
        self.keep_going()
    }

    /// How long until there will have been no change for `time`.
    fn until_quiet_for(&self, time: Duration) -> Duration {
        self.volume.store.change_times().1.map_or(Duration::ZERO, |last| time.saturating_sub(last.elapsed()))
    }

    fn watch(&self, reported: &mut Reported) -> Result<Duration> {
        self.volume.announce_changes(reported);
        if self.pause(WATCH) {
            self.volume.pool.look(Duration::MAX);
            self.volume.pool.take_back();
            self.volume.pool.delete_retired();
            Buffer::release_stale();
        }
        Ok(Duration::ZERO)
    }

    fn write(&self) -> Result<Duration> {
        Ok(if self.volume.store.write_one_pack()? { Duration::ZERO } else { UNTIL_WOKEN })
    }

    fn commit(&self) -> Result<Duration> {
        let store = &self.volume.store;
        if store.memtable_is_full() || self.volume.pool.root_is_stale() {
            store.checkpoint()?;
            // A disk that fails every read must not cause a stream of checkpoints.
            self.pause(QUIET / 5);
            return Ok(Duration::ZERO);
        }
        let until_quiet = self.until_quiet_for(QUIET);
        let due =
            store.change_times().0.map(|oldest| OLDEST.saturating_sub(oldest.elapsed()).min(until_quiet));
        if due.unwrap_or(until_quiet) > Duration::ZERO {
            return Ok(due.unwrap_or(until_quiet));
        }
        if store.checkpoint_would_help()? {
            store.checkpoint()?
        } else {
            store.commit()?
        }
        Ok(UNTIL_WOKEN)
    }

    fn merge(&self) -> Result<Duration> {
        if !self.volume.store.merge_runs(&|| self.keep_going())? {
            return Ok(UNTIL_WOKEN);
        }
        self.volume.pool.signal.raise();
        Ok(Duration::ZERO)
    }

    fn tidy(&self) -> Result<Duration> {
        let keep_going = || self.keep_going();
        // A job may write again the very column that an interrupted run left behind.
        if let Some(_no_job) = self.volume.restriping.try_lock() {
            self.volume.store.sweep(&keep_going)?;
        }

        let until_settled = self.until_quiet_for(SETTLED);
        if self.volume.store.compact(until_settled.is_zero(), &keep_going)? {
            return Ok(Duration::ZERO);
        }
        Ok(if until_settled.is_zero() { UNTIL_WOKEN } else { until_settled })
    }

    fn purge(&self) -> Result<Duration> {
        let reaped = self.volume.fs.reap_left_overs();
        self.volume.purge(&|| self.keep_going())?;
        reaped?;
        Ok(UNTIL_WOKEN)
    }

    /// Takes up any job that no command is running. What a run could not do is not tried again until
    /// something changes.
    fn restripe(&self, left_over: &mut Option<Outstanding>) -> Result<Duration> {
        let volume = &self.volume;
        let alone = || volume.waiting_jobs.load(SeqCst) == 0;
        // A command that has just recorded a job gets a moment to start on it.
        if volume.outstanding().is_none_or(|work| Some(work) == *left_over) || !self.pause(QUIET) || !alone()
        {
            return Ok(UNTIL_WOKEN);
        }
        let mut courtesy = volume.courtesy();
        let report = volume.converge(&Progress::default(), &mut |bytes| {
            self.pause(courtesy.pause_after(bytes)) && alone()
        })?;
        report.damaged_files.iter().for_each(|name| log::error!("damaged beyond repair: {name:?}"));
        *left_over = volume.outstanding();
        Ok(UNTIL_WOKEN)
    }

    fn heal(&self, hopeless: &mut HashMap<SegmentId, Instant>) -> Result<Duration> {
        let Some(segment) = self.volume.pool.take_wounded() else { return Ok(UNTIL_WOKEN) };
        hopeless.retain(|_, since| since.elapsed() < HOPELESS);
        if !hopeless.contains_key(&segment.layout.id) {
            let found = self.volume.heal_wounded(&segment, &|| self.keep_going())?;
            let (id, repaired) = (segment.layout.id, found.in_column + found.across - found.unwritten);
            log::warn!(
                "a read met damage in segment {:x}: {repaired} sectors repaired, {} beyond repair",
                id.0,
                found.unrepairable
            );
            if found.unrepairable + found.unwritten > 0 {
                hopeless.insert(id, Instant::now());
            }
        }
        Ok(Duration::ZERO)
    }

    fn scrub(&self, interval: Duration, rate: u64) -> Result<Duration> {
        let until = self.volume.until_scrub(interval);
        if !until.is_zero() {
            return Ok(until.min(UNTIL_WOKEN));
        }
        self.volume.scrub_gently(rate, &|time| self.pause(time))?;
        self.pause(interval.min(Duration::from_secs(1)));
        Ok(Duration::ZERO)
    }
}
