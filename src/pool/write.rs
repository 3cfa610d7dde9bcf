//! Writing a segment: encode it a window at a time, and make every column durable.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::member::{Call, Member, is_full};
use super::segment::Geometry;
use super::{Class, DiskNo, Error, Pool, Result, Segment, column};
use crate::disk::{Buffer, SECTOR, Space};

/// Bytes handed to each disk at a time. One in memory gains nothing by long requests, and gets pieces that
/// are still in the processor's cache.
const WINDOW: usize = 1 << 20;
const WINDOW_IN_MEMORY: usize = 128 << 10;

/// Encodes a segment from front to back.
struct Encoder<'a> {
    pool: &'a Pool,
    segment: &'a Segment,
    pieces: std::slice::Chunks<'a, u8>,
    checksums: Vec<Vec<u32>>,
}

impl Encoder<'_> {
    /// The next stripes of every column, with the trailer after the last.
    fn encode(&mut self, stripes: Range<usize>) -> Result<Vec<Buffer>> {
        let (segment, Geometry { chunk, data, stripes: all }) = (self.segment, self.segment.geometry);
        let trailer = if stripes.end == all { column::file_len(segment) - all * chunk } else { 0 };
        let len = stripes.len() * chunk;
        let mut columns: Vec<Buffer> = segment.columns().map(|_| Buffer::new(len + trailer)).collect();
        let salts: Vec<_> = segment.columns().map(|column| segment.salt(self.pool, column)).collect();
        for at in (0..len).step_by(chunk) {
            let mut chunks: Vec<&mut [u8]> =
                columns.iter_mut().map(|column| &mut column[at..at + chunk]).collect();
            for target in &mut chunks[..segment.layout.k] {
                let piece = self.pieces.next().unwrap_or_default();
                target[..piece.len()].copy_from_slice(piece);
                target[piece.len()..data].fill(0);
            }
            match &mut chunks[..] {
                [first, copies @ ..] if segment.is_copies() => {
                    segment.code.repair_column(first, data..chunk)?;
                    copies.iter_mut().for_each(|copy| copy.copy_from_slice(first));
                }
                chunks => segment.code.encode(chunks)?,
            }
            for ((chunk, checksums), salt) in chunks.iter().zip(&mut self.checksums).zip(&salts) {
                for sector in chunk.chunks_exact(SECTOR) {
                    checksums.push(column::checksum(*salt, checksums.len(), sector));
                }
            }
        }
        for (index, bytes) in columns.iter_mut().enumerate().filter(|_| trailer > 0) {
            bytes[len..].copy_from_slice(&column::trailer(
                segment,
                index,
                salts[index],
                &self.checksums[index],
            ));
        }
        Ok(columns)
    }
}

impl Pool {
    /// Waits for a call to each of `members`, and returns those that failed.
    fn failures(
        &self,
        members: &[Arc<Member>],
        calls: Vec<Call<'_, Option<Space>>>,
    ) -> Vec<(Arc<Member>, io::Error)> {
        let (mut spaces, mut failures) = (Vec::new(), Vec::new());
        for (member, call) in members.iter().zip(calls) {
            match call.wait() {
                Ok(space) => spaces.extend(space),
                Err(error) => failures.push((member.clone(), error)),
            }
        }
        if !spaces.is_empty() {
            self.note_space(spaces);
        }
        failures
    }

    /// One attempt. It stops at the first window that a disk fails, and returns who did.
    fn write_columns(
        &self,
        segment: &Segment,
        data: &[u8],
        members: &[Arc<Member>],
    ) -> Result<Vec<(Arc<Member>, io::Error)>> {
        let geometry = segment.geometry;
        let checksums = vec![Vec::with_capacity(geometry.sectors()); members.len()];
        let mut encoder = Encoder { pool: self, segment, pieces: data.chunks(geometry.data), checksums };
        let in_memory = members.iter().all(|member| member.is_instant());
        let window = if in_memory { WINDOW_IN_MEMORY } else { WINDOW };
        let (step, mut calls) = (window.div_ceil(geometry.chunk), Vec::new());
        for first in (0..geometry.stripes).step_by(step) {
            let stripes = first..geometry.stripes.min(first + step);
            let (offset, last) = ((first * geometry.chunk) as u64, stripes.end == geometry.stripes);
            // The disks take one window while the next is encoded.
            let columns = encoder.encode(stripes);
            let failures = self.failures(members, calls);
            if !failures.is_empty() {
                return Ok(failures);
            }
            let write = |(column, (member, bytes)): (usize, (&Arc<Member>, Buffer))| {
                let name = segment.layout.file(column);
                self.start_write(member, move |disk| {
                    if offset == 0 {
                        disk.create(&name, &bytes)?
                    } else {
                        disk.write(&name, offset, &bytes)?
                    }
                    drop(bytes);
                    last.then(|| {
                        disk.flush(&name).and_then(|()| disk.flush_name(&name)).and_then(|()| disk.space())
                    })
                    .transpose()
                })
            };
            calls = members.iter().zip(columns?).enumerate().map(write).collect();
        }
        Ok(self.failures(members, calls))
    }

    /// Stores `data` durably. If a disk fails meanwhile, it starts over without that disk under a new id.
    pub fn write_segment(&self, data: &[u8], class: Class) -> Result<Arc<Segment>> {
        self.write_avoiding(Vec::new(), data, class)
    }

    /// Stores the data of `old` anew.
    pub fn rewrite_segment(&self, old: &Segment, data: &[u8]) -> Result<Arc<Segment>> {
        self.write_avoiding(self.cannot_lend_to(old), data, Class::Rewrite)
    }

    fn write_avoiding(&self, mut full: Vec<DiskNo>, data: &[u8], class: Class) -> Result<Arc<Segment>> {
        if self.term() == 0 {
            return Err(Error::ReadOnly);
        }
        let mut cause = Error::NoSpace;
        for _ in 0..=self.members().len() {
            let segment = self.segment(self.place(data.len(), class, &full)?)?;
            let Some(members) =
                segment.layout.disks.iter().map(|&no| self.member(no)).collect::<Option<Vec<_>>>()
            else {
                continue;
            };
            let failures = self.write_columns(&segment, data, &members)?;
            if failures.is_empty() {
                return Ok(segment);
            }
            for (member, error) in failures {
                if is_full(&error) { full.push(member.no) } else { cause = Error::io(member.path())(error) }
            }
            self.retire(segment, None);
            self.delete_retired();
        }
        Err(cause)
    }
}
