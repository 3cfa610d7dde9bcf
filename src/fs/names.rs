//! From lost addresses back to the names of files. Nothing points that way, so this reads whole tables,
//! a page at a time so that programs are not held up.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::epoch::{LIVE, Life, Version, history_from};
use super::extent::Placed;
use super::snapshot::DIRECTORY;
use super::{Fs, Ino, Kind, Listed, Result};
use crate::limits::MAX_NAMES_IN_SNAPSHOTS;
use crate::store::{Key, Table};

const PAGE: usize = 4096;

/// A name that an inode has or had.
struct Name {
    life: Life,
    directory: Ino,
    name: Vec<u8>,
}

type Names = BTreeMap<Ino, Vec<Name>>;

/// The path of a name from the root of a snapshot, or of the live tree.
fn path(directories: &Names, snapshot: u64, name: &Name) -> Vec<u8> {
    let above =
        |name: &&Name| directories.get(&name.directory)?.iter().find(|it| it.life.is_seen_by(snapshot));
    let chain = std::iter::successors(above(&name), above).take(directories.len());
    chain.fold(name.name.clone(), |path, directory| [&directory.name[..], b"/", &path].concat())
}

impl Fs {
    /// Calls `each` on every record of a table: the live ones first, since any may become history meanwhile.
    pub(super) fn for_each_version(
        &self,
        table: Table,
        mut each: impl FnMut(Version) -> Result<()>,
    ) -> Result<()> {
        self.for_each_record(table.key(), |record| each(Version::live(record)?))?;
        self.for_each_record(history_from(&table.key()), |record| each(Version::past(record)?))
    }

    fn for_each_record(
        &self,
        mut from: Key,
        mut each: impl FnMut((Key, Vec<u8>)) -> Result<()>,
    ) -> Result<()> {
        let to = from.past();
        loop {
            let page: Result<Vec<_>, _> =
                self.store.read().view().scan_bytes(&from, &to).take(PAGE).collect();
            let page = page?;
            let next = page.get(PAGE - 1).map(|(last, _)| last.clone().and_bytes(&[0]));
            page.into_iter().try_for_each(&mut each)?;
            let Some(next) = next else { return Ok(()) };
            from = next;
        }
    }

    fn names_where(&self, wanted: impl Fn(&Listed) -> bool) -> Result<Names> {
        let mut names = Names::new();
        self.for_each_version(Table::Listing, |version| {
            let (listed, directory) = (Listed::parse(&version)?, Ino(version.key.number(0)?));
            if wanted(&listed) {
                names.entry(listed.ino).or_default().push(Name {
                    life: version.life,
                    directory,
                    name: listed.name,
                });
            }
            Ok(())
        })?;
        Ok(names)
    }

    /// The names of every directory that is or was above one of `names`.
    fn directories_above(&self, names: &Names) -> Result<Names> {
        let mut parents: BTreeMap<Ino, BTreeSet<Ino>> = BTreeMap::new();
        self.for_each_version(Table::Listing, |version| {
            let listed = Listed::parse(&version)?;
            if listed.kind == Kind::Directory {
                parents.entry(listed.ino).or_default().insert(Ino(version.key.number(0)?));
            }
            Ok(())
        })?;
        let (mut wanted, mut waiting) =
            (BTreeSet::new(), Vec::from_iter(names.values().flatten().map(|it| it.directory)));
        while let Some(directory) = waiting.pop() {
            waiting.extend(parents.remove(&directory).into_iter().flatten());
            wanted.insert(directory);
        }
        self.names_where(|listed| wanted.contains(&listed.ino))
    }

    /// Every name, from the root, of every file that has a byte in `lost`, which is sorted and has no overlaps.
    /// Once those in snapshots are very many, a snapshot's own name stands for all of its files.
    pub fn names_touching(&self, lost: &[Range<u64>]) -> Result<Vec<Vec<u8>>> {
        let mut files: BTreeMap<Ino, BTreeSet<Life>> = BTreeMap::new();
        self.for_each_version(Table::Extent, |version| {
            let range = Placed::parse(&version)?.extent.addresses();
            let next = lost.get(lost.partition_point(|lost| lost.end <= range.start));
            if next.is_some_and(|lost| lost.start < range.end) {
                files.entry(Ino(version.key.number(0)?)).or_default().insert(version.life);
            }
            Ok(())
        })?;
        let names = self.names_where(|listed| files.contains_key(&listed.ino))?;
        let directories = self.directories_above(&names)?;
        let paths_in = |snapshot: u64| {
            let hit = names.iter().filter(|(ino, _)| files[ino].iter().any(|life| life.is_seen_by(snapshot)));
            let seen = hit.flat_map(|(_, names)| names).filter(|name| name.life.is_seen_by(snapshot));
            seen.map(|name| path(&directories, snapshot, name)).collect::<BTreeSet<_>>()
        };
        let mut paths = Vec::new();
        for (number, snapshot) in self.snapshots()? {
            let (top, inside) = (format!("{DIRECTORY}/{}/", snapshot.name).into_bytes(), paths_in(number));
            if paths.len() + inside.len() <= MAX_NAMES_IN_SNAPSHOTS {
                paths.extend(inside.iter().map(|path| [&top[..], path].concat()));
            } else if !inside.is_empty() {
                paths.push(top);
            }
        }
        Ok(paths_in(LIVE).into_iter().chain(paths).collect())
    }
}
