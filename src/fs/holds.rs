//! The inodes that the kernel knows. It holds one for as long as the file is open.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::{Fs, Ino, Result, fail};

#[derive(Default)]
pub struct Holds {
    held: HashMap<Ino, Hold>,
    /// How often each is open for writing: only these can have dirty pages in the kernel.
    writers: HashMap<Ino, u32>,
    nameless: HashSet<Ino>,
    /// Orphans that could not be reaped, for want of disks or of room.
    pub(super) unreaped: BTreeSet<Ino>,
}

#[derive(Default)]
struct Hold {
    count: u64,
    uses: u32,
}

impl Fs {
    pub(super) fn hold(&self, ino: Ino) {
        self.holds.lock().held.entry(ino).or_default().count += 1;
    }

    pub(super) fn is_held(&self, ino: Ino) -> bool {
        self.holds.lock().held.contains_key(&ino)
    }

    /// Gives back holds.
    pub fn forget(&self, ino: Ino, count: u64) {
        let mut holds = self.holds.lock();
        match holds.held.get_mut(&ino) {
            Some(hold) if hold.count > count => hold.count -= count,
            _ => {
                holds.held.remove(&ino);
                if holds.nameless.remove(&ino) {
                    drop(holds);
                    self.reap_or_leave(ino, false);
                }
            }
        }
    }

    pub(super) fn lost_last_name(&self, ino: Option<Ino>) {
        let Some(ino) = ino else { return };
        let mut holds = self.holds.lock();
        if holds.held.contains_key(&ino) {
            holds.nameless.insert(ino);
        } else {
            drop(holds);
            self.reap_or_leave(ino, false);
        }
    }

    /// Counts a use that may put a file's pages in the kernel or change them, and returns how many there have
    /// been since the kernel learnt of the file.
    pub fn count_use(&self, ino: Ino, more: u32) -> u32 {
        self.holds.lock().held.get_mut(&ino).map_or(u32::MAX, |hold| {
            hold.uses = hold.uses.saturating_add(more);
            hold.uses
        })
    }

    pub fn open_for_writing(&self, ino: Ino) -> Result<()> {
        if ino.snapshot().is_some() {
            return fail(libc::EROFS);
        }
        *self.holds.lock().writers.entry(ino).or_default() += 1;
        Ok(())
    }

    pub fn close_for_writing(&self, ino: Ino) {
        let writers = &mut self.holds.lock().writers;
        match writers.get_mut(&ino) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(writers.remove(&ino)),
        }
    }

    pub fn is_being_written(&self, ino: Ino) -> bool {
        self.holds.lock().writers.contains_key(&ino)
    }

    /// The files that are open for writing.
    pub fn being_written(&self) -> Vec<Ino> {
        self.holds.lock().writers.keys().copied().collect()
    }
}
