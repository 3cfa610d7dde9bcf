//! Spotting files that are read from front to back, to have the disks fetch far ahead.
//!
//! The kernel's own read-ahead is a few MiB, which over several disks makes short requests and leaves the
//! parity disks of each segment idle.

use std::ops::Range;

use super::Ino;

/// Files followed at a time.
const STREAMS: usize = 16;
/// The kernel's requests overtake each other by up to this much.
const SLACK: u64 = 8 << 20;
/// A stream counts as one after this many bytes. The fetch then reaches this many times as far as it has
/// come, up to three segments, which between them use every disk.
const PROVEN: u64 = 2 << 20;
const REACH: u64 = 8;
pub const FARTHEST: u64 = 192 << 20;

struct Stream {
    ino: Ino,
    /// Where it began, where it has got to, and how far ahead has been fetched.
    start: u64,
    reached: u64,
    fetched: u64,
    bytes: u64,
}

/// Most recently used last.
#[derive(Default)]
pub struct Streams(Vec<Stream>);

impl Streams {
    /// Notes a read, and returns the range that should now be fetched ahead.
    pub fn note(&mut self, ino: Ino, read: Range<u64>) -> Option<Range<u64>> {
        let continued = self
            .0
            .iter()
            .position(|stream| stream.ino == ino && stream.reached.abs_diff(read.start) <= SLACK);
        let fresh = Stream { ino, start: read.start, reached: read.start, fetched: 0, bytes: 0 };
        let mut stream = continued.map_or(fresh, |at| self.0.remove(at));
        stream.reached = stream.reached.max(read.end);
        stream.bytes += read.end - read.start;
        let covered = stream.reached - stream.start;
        let reach = covered.saturating_mul(REACH).min(FARTHEST);
        // Reads that merely land near each other leave most of the ground unread.
        let streaming = stream.bytes >= PROVEN.max(covered / 2);
        let due = streaming && stream.fetched < stream.reached.saturating_add(reach / 3 * 2);
        let ahead = due.then(|| stream.fetched.max(stream.reached)..stream.reached.saturating_add(reach));
        stream.fetched = ahead.as_ref().map_or(stream.fetched, |ahead| ahead.end);
        if self.0.len() == STREAMS {
            self.0.remove(0);
        }
        self.0.push(stream);
        ahead
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_stream_is_fetched_ahead_once_in_long_steps() {
        let mut streams = Streams::default();
        let fetched: Vec<Range<u64>> =
            (0..1024).filter_map(|at| streams.note(Ino(2), at * MIB..(at + 1) * MIB)).collect();
        assert!(fetched.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert!(
            fetched[0].start == 2 * MIB && fetched.len() < 30 && fetched.last().unwrap().end > 1024 * MIB
        );
    }

    #[test]
    fn reads_that_skip_are_not_a_stream() {
        let mut streams = Streams::default();
        assert!((0..1024).all(|at| streams.note(Ino(2), at * MIB..at * MIB + MIB / 8).is_none()));
    }
}
