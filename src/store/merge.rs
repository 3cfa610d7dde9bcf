//! Merging runs, so that a look-up has few to search and deleted entries give back their space.

use std::ops::Range;
use std::sync::Arc;

use super::Store;
use super::index::{Layers, Run, write_run};
use crate::pool::{Error, Layout, Result};

/// Runs of like size are merged once there are this many.
const FAN_IN: usize = 4;
/// Every run takes a whole chunk on disk, so smaller ones count as this size.
const SMALLEST: u64 = 64 << 10;

/// Which of the runs, newest first, to merge next. Each entry is rewritten a logarithmic number of times.
fn choose(runs: &[Arc<Run>], misplaced: impl Fn(&Layout) -> bool) -> Option<Range<usize>> {
    let (entries, deletions) = runs.iter().fold((0, 0), |(e, d), run| (e + run.entries, d + run.deletions));
    if runs.len() > 1 && deletions * 4 > entries && runs.iter().map(|run| run.size()).sum::<u64>() > SMALLEST
    {
        return Some(0..runs.len());
    }
    let (mut newer, mut count) = (0, 0);
    for (index, run) in runs.iter().enumerate() {
        let size = run.size().max(SMALLEST);
        if size <= newer {
            count = index + 1;
        }
        newer += size;
    }
    let astray = runs.iter().position(|run| run.segments().any(|segment| misplaced(&segment.layout)));
    (count >= FAN_IN).then_some(0..count).or(astray.map(|index| index..index + 1))
}

impl Store {
    /// Each checkpoint adds a run, which on a full disk comes out of the reserve. So there a commit does the
    /// merging that no background has done, while there is still room to merge.
    pub(super) fn merge_if_pressed(&self) {
        let room = self.pool.room();
        let crowded = self.state.read().base.runs.len() > FAN_IN + 1;
        if crowded && self.pool.is_writable() && (room.available == 0 || room.strained) {
            // The commit may succeed all the same, and reports its own failure.
            let _ = self.merge_runs(&|| true);
        }
    }

    /// Merges some runs, or rewrites one that has the wrong number of copies or one on a disk that is leaving.
    /// Returns whether there was anything to do. The next checkpoint makes it count.
    pub fn merge_runs(&self, keep_going: &dyn Fn() -> bool) -> Result<bool> {
        let _merging = self.merging.lock();
        let runs = self.state.read().base.runs.clone();
        let misplaced = |layout: &Layout| {
            let may_move = !self.pool.needs_leaving_disks();
            !self.pool.index_copies(layout.len).contains(&layout.disks.len())
                || may_move && layout.disks.iter().any(|&no| self.pool.must_leave(no))
        };
        let Some(chosen) = choose(&runs, misplaced) else { return Ok(false) };
        let (oldest, inputs) = (chosen.end == runs.len(), &runs[chosen]);
        let layers = Layers { recent: [None, None], frozen: &[], runs: inputs, blocks: &self.blocks };
        let entries =
            layers.all_entries().map(|entry| if keep_going() { entry } else { Err(Error::Cancelled) });
        // A deletion is needed only while an older run may hold the key.
        let entries = entries.filter(|entry| !(oldest && matches!(entry, Ok((_, None)))));
        let merged = write_run(&self.pool, self.tuning.blocks, entries)?;

        let mut commits = self.commits.lock();
        let mut state = self.state.write();
        // Checkpoints only add runs at the front.
        let at = state
            .base
            .runs
            .iter()
            .position(|run| Arc::ptr_eq(run, &inputs[0]))
            .expect("only merges remove runs");
        state.base.runs.splice(at..at + inputs.len(), (merged.entries > 0).then(|| Arc::new(merged)));
        drop(state);
        commits
            .doomed
            .extend(inputs.iter().flat_map(|run| run.segments()).map(|segment| (segment.clone(), None)));
        drop(commits);
        self.blocks.forget(inputs);
        Ok(true)
    }
}
