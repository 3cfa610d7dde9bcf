//! Reading a range of a segment: only the sectors asked for, and more only to work around damage.

use std::ops::Range;
use std::sync::Arc;

use super::column::{Sectors, checksum};
use super::segment::Piece;
use super::window::{Window, bytes_of};
use super::{Error, Pool, Result, Segment};
use crate::code::xor_into;
use crate::disk::SECTOR;
use crate::record::Malformed;

/// The most segments that wait to be healed. Scrub finds any that do not fit.
const MAX_WOUNDED: usize = 1024;

/// A read in progress: the pieces still to find, and where they go.
struct Request<'a> {
    pool: &'a Pool,
    segment: &'a Segment,
    offset: usize,
    out: &'a mut [u8],
    wanted: Vec<Piece>,
    met_damage: bool,
}

impl Request<'_> {
    /// Takes from `run` each wanted piece of `column` that is sound there.
    fn take(&mut self, column: usize, run: &Sectors) {
        self.wanted.retain(|piece| {
            let Some(bytes) = (piece.column == column).then(|| run.get(&piece.bytes)).flatten() else {
                return true;
            };
            self.out[piece.offset - self.offset..][..bytes.len()].copy_from_slice(bytes);
            false
        });
    }

    fn wanted_columns(&self) -> Vec<usize> {
        let mut columns: Vec<usize> = self.wanted.iter().map(|piece| piece.column).collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    fn is_here(&self, column: usize) -> bool {
        self.pool.readable(self.segment.layout.disks[column]).is_some()
    }

    fn read_runs(&mut self, runs: impl Iterator<Item = (usize, Range<usize>)>) -> Vec<Sectors> {
        let (pool, segment) = (self.pool, self.segment);
        let start = |(column, sectors)| {
            pool.start_column(segment, column, sectors, pool.cached_checksums(segment, column))
        };
        let reads: Vec<_> = runs.map(start).collect();
        let finish = |read| {
            let (run, damaged) = pool.finish_column(segment, read);
            self.met_damage |= damaged;
            run
        };
        reads.into_iter().map(finish).collect()
    }

    /// Pieces of whole sectors that a disk has in its cache go straight into the output, and are checked there.
    fn read_in_place(&mut self) {
        for column in self.wanted_columns() {
            let disk = self
                .pool
                .readable(self.segment.layout.disks[column])
                .and_then(|member| member.link.read().disk.clone());
            let Some((disk, checksums)) = disk.zip(self.pool.cached_checksums(self.segment, column)) else {
                continue;
            };
            let (name, salt, mut cached) =
                (self.segment.layout.file(column), self.segment.salt(self.pool, column), true);
            self.wanted.retain(|piece| {
                if !cached || piece.column != column || piece.bytes != bytes_of(&piece.sectors()) {
                    return true;
                }
                let out = &mut self.out[piece.offset - self.offset..][..piece.bytes.len()];
                cached = disk.read_cached(&name, piece.bytes.start as u64, out);
                let mut sectors = piece.sectors().zip(out.chunks_exact(SECTOR));
                !(cached && sectors.all(|(place, sector)| checksums[place] == checksum(salt, place, sector)))
            });
        }
    }

    /// One request to each column that holds a wanted piece.
    fn read_directly(&mut self) {
        let mut spans: Vec<(usize, Range<usize>)> = Vec::new();
        for piece in self.wanted.iter().filter(|piece| self.is_here(piece.column)) {
            match spans.iter_mut().find(|(column, _)| *column == piece.column) {
                Some((_, span)) => span.end = piece.sectors().end,
                None => spans.push((piece.column, piece.sectors())),
            }
        }
        for (run, (column, _)) in self.read_runs(spans.iter().cloned()).iter().zip(&spans) {
            self.take(*column, run);
        }
    }

    /// Rung 1, from the damaged columns' own disks.
    fn mend_in_columns(&mut self, window: &mut Window<'_>) -> Result<()> {
        let columns: Vec<usize> =
            self.wanted_columns().into_iter().filter(|&column| self.is_here(column)).collect();
        window.load(columns.iter().copied(), |column| self.pool.cached_checksums(self.segment, column));
        for piece in &self.wanted {
            window.mend_in_column(piece.stripe, piece.column)?;
        }
        columns.into_iter().for_each(|column| self.take(column, window.column(column)));
        Ok(())
    }

    /// Rung 2: a piece of the one lost column is the XOR of the same bytes of the others.
    fn mend_by_row_parity(&mut self) {
        let Some(row) = self.segment.code.row_parity().filter(|_| !self.segment.is_copies()) else { return };
        let [piece] = &self.wanted[..] else { return };
        let (column, sectors) = (piece.column, piece.sectors());
        let others: Vec<usize> = row.iter().copied().filter(|&other| other != column).collect();
        if others.len() == row.len() || !others.iter().all(|&other| self.is_here(other)) {
            return;
        }
        let mut runs = self.read_runs(others.into_iter().map(|other| (other, sectors.clone())));
        let whole = bytes_of(&sectors);
        let Some(mut sum) = runs.iter().all(|run| run.get(&whole).is_some()).then(|| runs.pop()).flatten()
        else {
            return;
        };
        runs.iter().for_each(|run| xor_into(&mut sum.bytes, &run.bytes));
        sum.checksums = self.pool.cached_checksums(self.segment, column);
        let salt = self.segment.salt(self.pool, column);
        if (0..sectors.len()).all(|index| sum.is_plausible(salt, index)) {
            self.take(column, &sum);
        }
    }

    /// Rungs 3 and 4.
    fn mend_across(&mut self, window: &mut Window<'_>) -> Result<()> {
        window.load(self.segment.columns(), |column| self.pool.cached_checksums(self.segment, column));
        let mut stripes: Vec<usize> = self.wanted.iter().map(|piece| piece.stripe).collect();
        stripes.dedup();
        stripes.into_iter().try_for_each(|stripe| window.mend(stripe))?;
        self.wanted_columns().into_iter().for_each(|column| self.take(column, window.column(column)));
        Ok(())
    }

    fn run(&mut self) -> Result<()> {
        // A long read that must be decoded anyway reads whole stripes once, not its pieces first.
        let long = self.out.len() >= self.segment.layout.k * self.segment.geometry.data;
        let decode_at_once = long && self.wanted_columns().iter().any(|&column| !self.is_here(column));
        if !decode_at_once {
            self.read_in_place();
            self.read_directly();
        }
        let (Some(first), Some(last)) = (self.wanted.first(), self.wanted.last()) else { return Ok(()) };
        let mut window = Window::new(self.pool, self.segment, first.stripe..last.stripe + 1);
        if !decode_at_once {
            self.mend_in_columns(&mut window)?;
            self.mend_by_row_parity();
        }
        if !self.wanted.is_empty() {
            self.mend_across(&mut window)?;
        }
        self.met_damage |= window.met_damage;
        match self.wanted.first() {
            Some(piece) => Err(Error::Unreadable { segment: self.segment.layout.id.0, offset: piece.offset }),
            None => Ok(()),
        }
    }
}

impl Pool {
    /// Fills `out` with the segment's data from `offset`, or fails. Damage that it meets is queued for healing.
    pub fn read(&self, segment: &Arc<Segment>, offset: usize, out: &mut [u8]) -> Result<()> {
        let end = offset.checked_add(out.len()).filter(|&end| end <= segment.layout.len);
        let mut wanted: Vec<Piece> =
            segment.pieces(offset..end.ok_or(Malformed("range of a segment"))?).collect();
        if segment.is_copies() {
            let copy = self.first_copy(segment);
            wanted.iter_mut().for_each(|piece| piece.column = copy);
        }
        let mut request = Request { pool: self, segment, offset, out, wanted, met_damage: false };
        let result = request.run();
        if request.met_damage && self.may_repair() {
            let mut wounded = self.wounded.lock();
            if wounded.len() < MAX_WOUNDED && wounded.insert(segment.layout.id, segment.clone()).is_none() {
                self.signal.raise();
            }
        }
        result
    }

    /// Has the disks start on the stripes that hold `range`, in one request each.
    pub fn prefetch(&self, segment: &Segment, range: Range<usize>) {
        let (layout, geometry) = (&segment.layout, segment.geometry);
        let stripe = layout.k * geometry.data;
        let chunks = (range.start / stripe * geometry.chunk) as u64
            ..(range.end.div_ceil(stripe) * geometry.chunk) as u64;
        let trailer = (geometry.stripes * geometry.chunk) as u64..segment.column_bytes();
        let decodes = layout.disks[..layout.k].iter().any(|&no| self.readable(no).is_none());
        let columns = match self.first_copy(segment) {
            copy if segment.is_copies() => copy..copy + 1,
            _ if decodes => segment.columns(),
            _ => 0..layout.k,
        };
        for (column, member) in columns.filter_map(|column| {
            Some((column, self.readable(layout.disks[column]).filter(|it| !it.is_instant())?))
        }) {
            let (name, chunks) = (layout.file(column), chunks.clone());
            let trailer = self.cached_checksums(segment, column).is_none().then(|| trailer.clone());
            let fetch = move |disk: &dyn crate::disk::Disk| {
                [chunks].into_iter().chain(trailer).for_each(|range| disk.prefetch(&name, range));
                Ok(())
            };
            // Nobody waits for it: whatever goes wrong shows in the read that follows.
            drop(self.start_read(&member, fetch));
        }
    }

    /// A segment in which a read met damage.
    pub fn take_wounded(&self) -> Option<Arc<Segment>> {
        self.wounded.lock().pop_first().map(|(_, segment)| segment)
    }
}
