//! Taking and deleting snapshots. Each is a record, and a name in a directory that the root does not list.

use serde::{Deserialize, Serialize};

use super::directory::check_name;
use super::edit::Edit;
use super::epoch::{LIVE, Version, history_key};
use super::extent::{BATCH, Extent};
use super::tree::Tree;
use super::{Error, Fs, Ino, Kind, Result, Time};
use crate::limits::{MAX_NAME, MAX_SNAPSHOTS_EVER};
use crate::pool::{self, Feature};
use crate::record;
use crate::store::{Key, Table};

/// The name, in the root, of the directory of snapshots.
pub const DIRECTORY: &str = ".snapshots";

/// Its number is its key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub taken: Time,
    /// Whether the schedule took it, and so may delete it.
    pub scheduled: bool,
    /// The last inode number that it can hold.
    serial: u64,
}

fn refuse<T>(why: String) -> Result<T> {
    Err(Error::Store(pool::Error::Refused(why)))
}

pub fn check_snapshot_name(name: &str) -> Result<()> {
    match check_name(name.as_bytes()) {
        Ok(()) => Ok(()),
        Err(_) if name.is_empty() => refuse("the name of a snapshot cannot be empty".into()),
        Err(_) if name.len() > MAX_NAME => refuse(format!(
            "the name of the snapshot is too long: {} bytes, of at most {MAX_NAME}",
            name.len()
        )),
        Err(_) => refuse(format!(
            "{name:?} cannot be the name of a snapshot, which becomes a directory: it may hold no slash, \
             and may not be . or .."
        )),
    }
}

impl<'a> Tree<'a> {
    pub fn snapshot(self, number: u64) -> Result<Option<Snapshot>> {
        Ok(self.view.get(&Table::Snapshot.at(number))?)
    }

    fn snapshots_from(self, number: u64) -> impl Iterator<Item = Result<(u64, Snapshot)>> + use<'a> {
        let records = self.view.scan(&Table::Snapshot.at(number), &Table::Snapshot.key().past());
        records.map(|found| found.map_err(Error::from).and_then(|(key, it)| Ok((key.number(0)?, it))))
    }

    /// The newest snapshot up to that number: its number and its last inode, or zeros.
    fn snapshot_up_to(self, number: u64) -> Result<(u64, u64)> {
        match self.view.last::<Snapshot>(&Table::Snapshot.at(0), &Table::Snapshot.at(number))? {
            Some((key, snapshot)) => Ok((key.number(0)?, snapshot.serial)),
            None => Ok((0, 0)),
        }
    }
}

impl Edit<'_, '_, '_> {
    /// Drops some of the records that only a deleted snapshot saw. Returns false if none is owed.
    ///
    /// They are those that died between it and the next snapshot, and were born after the one before.
    fn purge_some(&mut self) -> Result<bool> {
        let tree = self.tree();
        let Some((job, resume)) = tree.view.under::<Vec<u8>>(&Table::Purge.key()).next().transpose()? else {
            return Ok(false);
        };
        let number = job.number(0)?;
        let (before, _) = tree.snapshot_up_to(number)?;
        let after = tree.snapshots_from(number).next().transpose()?.map_or(LIVE, |(after, _)| after);
        let deaths = tree.view.scan(&Table::Death.key().and_bytes(&resume), &Table::Death.at(after));
        let mut deaths: Vec<(Key, u64)> = deaths.take(BATCH + 1).collect::<pool::Result<_>>()?;
        match (deaths.len() > BATCH).then(|| deaths.pop()).flatten() {
            Some((next, _)) => self.txn.put(job, next.bytes_after(0)),
            None => self.txn.delete(job),
        }
        for (death, _) in deaths.into_iter().filter(|(_, birth)| *birth >= before) {
            let original = Key::from(death.bytes_after(1));
            let key = history_key(&original, death.number(0)?);
            if original.bytes().starts_with(Table::Extent.key().bytes()) {
                let value = self.txn.view().get_bytes(&key)?.unwrap_or_default();
                self.release(record::decode::<Extent>(&Version::past((key.clone(), value))?.value)?)?;
            }
            self.txn.delete(key);
            self.txn.delete(death);
        }
        Ok(true)
    }
}

impl Fs {
    /// Oldest first, each with its number.
    pub fn snapshots(&self) -> Result<Vec<(u64, Snapshot)>> {
        self.look(|tree| tree.snapshots_from(0).collect())
    }

    /// The number of the oldest snapshot that can show the tree as it is now.
    pub fn unchanged_since(&self) -> u64 {
        self.store.read().counters().epochs.changed + 1
    }

    /// Its number, or 0.
    pub fn newest_snapshot(&self) -> u64 {
        self.store.read().counters().epochs.newest
    }

    /// Fails unless a snapshot could take this name.
    pub fn refuse_taken_name(&self, name: &str) -> Result<()> {
        self.look(|tree| refuse_taken(tree, name))
    }

    /// Freezes the tree as it is, and returns the snapshot's number. Like any change it needs a commit.
    pub fn take_snapshot(&self, name: &str, scheduled: bool) -> Result<u64> {
        self.refuse_taken_name(name)?;
        self.store.require(Feature::Snapshots)?;
        self.edit(|edit| {
            refuse_taken(edit.tree(), name)?;
            edit.txn.need_room(0)?;
            let (number, serial) = (edit.txn.counters.epochs.current + 1, edit.txn.counters.serial);
            if number > MAX_SNAPSHOTS_EVER {
                return refuse(format!("the pool has taken all of its {MAX_SNAPSHOTS_EVER} snapshots"));
            }
            edit.of_snapshots = true;
            edit.add_name(Ino::SNAPSHOTS, name.as_bytes(), Ino::root_of(number), Kind::Directory, None)?;
            let snapshot = Snapshot { name: name.into(), taken: Time::now(), scheduled, serial };
            edit.txn.put(Table::Snapshot.at(number), &snapshot);
            let epochs = &mut edit.txn.counters.epochs;
            (epochs.current, epochs.newest, epochs.newest_serial) = (number, number, serial);
            Ok(number)
        })
    }

    /// Deletes a snapshot; if `only` is given, then only the one of that number. What it alone held stays
    /// until [`Fs::purge_some`] has run out of work.
    pub fn delete_snapshot(&self, name: &str, only: Option<u64>) -> Result<()> {
        check_snapshot_name(name)?;
        self.edit(|edit| {
            let link = edit.tree().link(Ino::SNAPSHOTS, name.as_bytes())?;
            let found = link.and_then(|link| Some((link, link.ino.snapshot()?)));
            let Some((link, number)) = found.filter(|(_, number)| only.is_none_or(|only| only == *number))
            else {
                return refuse(format!("there is no snapshot named {name:?}. See `ebrfs snapshot list`"));
            };
            edit.of_snapshots = true;
            edit.remove_name(Ino::SNAPSHOTS, name.as_bytes(), link, Kind::Directory)?;
            edit.txn.delete(Table::Snapshot.at(number));
            edit.txn.put(Table::Purge.at(number), &number.to_be_bytes()[..]);
            let newest = edit.tree().snapshot_up_to(LIVE)?;
            let epochs = &mut edit.txn.counters.epochs;
            (epochs.newest, epochs.newest_serial) = newest;
            Ok(())
        })
    }

    /// One step of freeing what deleted snapshots held. Returns whether there was any to take.
    pub fn purge_some(&self) -> Result<bool> {
        let owed = self.look(|tree| Ok(tree.view.under::<Vec<u8>>(&Table::Purge.key()).next().is_some()))?;
        Ok(owed && self.edit(|edit| edit.purge_some())?)
    }
}

fn refuse_taken(tree: Tree<'_>, name: &str) -> Result<()> {
    check_snapshot_name(name)?;
    if tree.link(Ino::SNAPSHOTS, name.as_bytes())?.is_some() {
        return refuse(format!(
            "a snapshot named {name:?} already exists. Delete it, or choose another name"
        ));
    }
    Ok(())
}
