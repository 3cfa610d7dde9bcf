//! The catalog: which segment holds each pack, and a census of their shapes.
//! Only checkpoints change it, so it is never in the journal and never names a segment that is not durable.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::index::{Base, Blocks, Layers, Memtable};
use super::{Key, PackId, Reader, Store, Table, View};
use crate::pool::{DiskNo, Layout, Pool, Result, Segment};
use crate::record::{self, Malformed};

/// What decides which losses a segment survives.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    pub code: Option<String>,
    pub k: usize,
    /// In order.
    pub disks: Vec<DiskNo>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub segments: u64,
    /// Bytes of data, and bytes that they take on each of the disks.
    pub data: u64,
    pub column: u64,
}

impl Shape {
    pub fn of(layout: &Layout) -> Shape {
        let mut disks = layout.disks.clone();
        disks.sort();
        Shape { code: layout.code.clone(), k: layout.k, disks }
    }

    pub fn parity(&self) -> usize {
        self.disks.len().saturating_sub(self.k)
    }
}

impl Tally {
    pub fn of(segment: &Segment) -> Tally {
        Tally { segments: 1, data: segment.layout.len as u64, column: segment.column_bytes() }
    }

    fn combine(self, other: Tally, with: fn(u64, u64) -> u64) -> Tally {
        Tally {
            segments: with(self.segments, other.segments),
            data: with(self.data, other.data),
            column: with(self.column, other.column),
        }
    }
}

pub fn census(view: View<'_>) -> Result<Vec<(Shape, Tally)>> {
    let parse = |(key, tally): (Key, Tally)| Ok((record::decode(key.bytes_after(0))?, tally));
    view.under(&Table::Census.key()).map(|entry| entry.and_then(parse)).collect()
}

/// A segment that a new root does not need, and the layout that takes its place, if any.
pub type Unlisted = (Arc<Segment>, Option<Layout>);

/// A checkpoint's changes to the catalog.
pub struct Catalog<'a> {
    pool: &'a Pool,
    base: &'a Base,
    blocks: &'a Blocks,
    pub changes: Memtable,
    /// Segments that the new root will not need.
    pub unlisted: Vec<Unlisted>,
}

impl<'a> Catalog<'a> {
    pub fn new(pool: &'a Pool, base: &'a Base, blocks: &'a Blocks) -> Catalog<'a> {
        Catalog { pool, base, blocks, changes: Memtable::new(), unlisted: Vec::new() }
    }

    fn view(&self) -> View<'_> {
        View(Layers::new([Some(&self.changes), None], self.base, self.blocks))
    }

    fn set<T: Serialize>(&mut self, key: Key, value: Option<&T>) {
        self.changes.insert(key, value.map(record::encode));
    }

    pub fn census(&self) -> Result<Vec<(Shape, Tally)>> {
        census(self.view())
    }

    fn tally(&mut self, segment: &Segment, with: fn(u64, u64) -> u64) -> Result<()> {
        let key = Table::Census.key().and_bytes(&record::encode(&Shape::of(&segment.layout)));
        let tally = self.view().get::<Tally>(&key)?.unwrap_or_default().combine(Tally::of(segment), with);
        self.set(key, Some(&tally).filter(|tally| tally.segments > 0));
        Ok(())
    }

    pub fn list(&mut self, pack: PackId, segment: &Segment) -> Result<()> {
        self.set(Table::Place.at(pack.0), Some(&segment.layout));
        self.set(Table::Segment.at(segment.layout.id.0), Some(&pack));
        self.tally(segment, u64::saturating_add)
    }

    fn unlist(&mut self, pack: PackId) -> Result<Option<Arc<Segment>>> {
        let Some(layout) = self.view().get(&Table::Place.at(pack.0))? else { return Ok(None) };
        let segment = self.pool.segment(layout)?;
        self.set::<()>(Table::Place.at(pack.0), None);
        self.set::<()>(Table::Segment.at(segment.layout.id.0), None);
        self.tally(&segment, u64::saturating_sub)?;
        Ok(Some(segment))
    }

    /// Moves a pack to another segment, unless the pack has gone or moved meanwhile.
    pub fn relist(&mut self, pack: PackId, from: &Layout, segment: &Arc<Segment>) -> Result<()> {
        let now: Option<Layout> = self.view().get(&Table::Place.at(pack.0))?;
        if now.as_ref() != Some(from) {
            self.unlisted.push((segment.clone(), now));
            return Ok(());
        }
        let old = self.unlist(pack)?;
        self.unlisted.extend(old.map(|old| (old, Some(segment.layout.clone()))));
        self.list(pack, segment)
    }

    /// Forgets the packs with no live bytes. No transaction can touch their entries again.
    pub fn drop_empty_packs(&mut self) -> Result<BTreeSet<PackId>> {
        let mut empty = BTreeSet::new();
        for (key, ()) in self.view().under(&Table::Waste.at(0)).collect::<Result<Vec<_>>>()? {
            let pack = PackId(key.number(1)?);
            let moved = Table::Moved.at(pack.0);
            let moved: Vec<(Key, Vec<u8>)> =
                self.view().scan_bytes(&moved, &moved.past()).collect::<Result<_>>()?;
            for key in moved.into_iter().map(|(key, _)| key).chain([key, Table::Usage.at(pack.0)]) {
                self.set::<()>(key, None);
            }
            let segment = self.unlist(pack)?;
            self.unlisted.extend(segment.map(|segment| (segment, None)));
            empty.insert(pack);
        }
        Ok(empty)
    }
}

impl Reader<'_> {
    pub(super) fn listed_segment(&self, pack: PackId) -> Result<Option<Arc<Segment>>> {
        self.view().get(&Table::Place.at(pack.0))?.map(|layout| self.store.pool.segment(layout)).transpose()
    }
}

impl Store {
    /// The first listed pack from `from` on, with its segment.
    pub fn next_pack(&self, from: PackId) -> Result<Option<(PackId, Arc<Segment>)>> {
        let reader = self.read();
        let first =
            reader.view().scan(&Table::Place.at(from.0), &Table::Place.key().past()).next().transpose()?;
        first.map(|(key, layout)| Ok((PackId(key.number(0)?), self.pool.segment(layout)?))).transpose()
    }

    pub fn census_of_data(&self) -> Arc<Vec<(Shape, Tally)>> {
        self.state.read().census.clone()
    }

    /// The shapes of all segments, the index's too. Reads nothing.
    pub fn census(&self) -> Vec<(Shape, Tally)> {
        let listed = self.census_of_data();
        let of_index = self
            .index_segments()
            .into_iter()
            .map(|segment| (Shape::of(&segment.layout), Tally::of(&segment)));
        listed.iter().cloned().chain(of_index).collect()
    }

    /// Has the next checkpoint move a pack from a layout to `segment`, which holds the same bytes.
    pub fn relay(&self, pack: PackId, from: &Layout, segment: Arc<Segment>) {
        self.commits.lock().relaid.push((pack, from.clone(), segment));
    }

    /// Deletes the files that a crash or a disk's absence left behind.
    pub fn sweep(&self, keep_going: &dyn Fn() -> bool) -> Result<()> {
        self.pool.sweep(|id| {
            if !keep_going() {
                return Err(crate::pool::Error::Cancelled);
            }
            let reader = self.read();
            let Some(pack) = reader.view().get::<PackId>(&Table::Segment.at(id.0))? else { return Ok(None) };
            Ok(Some(reader.view().get(&Table::Place.at(pack.0))?.ok_or(Malformed("catalog"))?))
        })
    }
}
