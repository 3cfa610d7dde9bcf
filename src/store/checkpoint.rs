//! Checkpoints: seal and write the packs, write the changes to the index as a run, write a root, and only
//! then delete what the old root needed.
//!
//! A checkpoint that fails at any step loses nothing: all is still in memory, and the next one takes it up.

use std::sync::Arc;

use super::catalog::Catalog;
use super::index::{Layers, write_run};
use super::pack::Content;
use super::{Commits, RootState, Store, Table};
use crate::pool::Result;
use crate::record::{self, Malformed};

impl Store {
    /// Commits by writing a root, unless the last one already says all.
    pub fn checkpoint(&self) -> Result<()> {
        self.merge_if_pressed();
        let mut commits = self.commits.lock();
        let changed = commits.rooted < self.state.read().sequence;
        if self.pool.is_writable() && (changed || self.owes_root(&commits)) {
            self.checkpoint_locked(&mut commits)?;
        }
        Ok(())
    }

    fn owes_root(&self, commits: &Commits) -> bool {
        !commits.journal_is_current
            || !commits.doomed.is_empty()
            || !commits.relaid.is_empty()
            || self.pool.root_is_stale()
    }

    /// Whether a checkpoint would give back space or restore protection.
    pub fn checkpoint_would_help(&self) -> Result<bool> {
        let owed = self.owes_root(&self.commits.lock());
        Ok(owed || self.read().view().under::<()>(&Table::Waste.at(0)).next().transpose()?.is_some())
    }

    pub fn memtable_is_full(&self) -> bool {
        self.state.read().active_bytes > self.tuning.memtable
    }

    pub(super) fn checkpoint_locked(&self, commits: &mut Commits) -> Result<()> {
        self.pool.check_quorum()?;
        commits.journal_is_current = false;
        let mut state = self.state.write();
        state.seal();
        if !state.active.is_empty() {
            let table = Arc::new(std::mem::take(&mut state.active));
            state.base.frozen.insert(0, table);
        }
        state.frozen_bytes += std::mem::take(&mut state.active_bytes);
        (state.log, state.changed_since) = (Some(Vec::new()), None);
        let (counters, sequence, base, sealed) =
            (state.counters, state.sequence, state.base.clone(), state.sealed.clone());
        drop(state);

        // From here on transactions go into the next checkpoint, and this one sees only `base`.
        let mut catalog = Catalog::new(&self.pool, &base, &self.blocks);
        let empty = catalog.drop_empty_packs()?;
        for pack in &sealed {
            if empty.contains(&pack.id) {
                catalog.unlisted.extend(pack.discard().map(|segment| (segment, None)));
                continue;
            }
            self.write_pack(pack)?;
            let Content::Written(segment) = pack.content() else { return Err(Malformed("live pack").into()) };
            catalog.list(pack.id, &segment)?;
        }
        for (pack, from, segment) in &commits.relaid {
            catalog.relist(*pack, from, segment)?;
        }
        let census = catalog.census()?;
        let layers = Layers { runs: &[], ..Layers::new([Some(&catalog.changes), None], &base, &self.blocks) };
        let oldest = base.runs.is_empty();
        let entries = layers.all_entries().filter(|entry| !(oldest && matches!(entry, Ok((_, None)))));
        let run = write_run(&self.pool, self.tuning.blocks, entries)?;

        let mut state = self.state.write();
        state.base.frozen.clear();
        state.frozen_bytes = 0;
        if run.entries > 0 {
            state.base.runs.insert(0, Arc::new(run));
        }
        state.sealed.drain(..sealed.len());
        state.census = Arc::new(census);
        let root = RootState { counters, runs: state.base.runs.iter().map(|run| run.record()).collect() };
        drop(state);
        commits.doomed.append(&mut catalog.unlisted);
        commits.relaid.clear();
        drop(sealed);

        self.pool.publish(record::encode(&root))?;
        (commits.durable, commits.rooted, commits.journal_is_current) = (sequence, sequence, true);
        commits
            .doomed
            .drain(..)
            .for_each(|(segment, successor)| self.pool.retire(segment, successor.as_ref()));
        self.pool.delete_retired();
        self.reserve_for_index();
        self.pool.signal.raise();
        Ok(())
    }
}
