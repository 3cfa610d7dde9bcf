//! Reading stored bytes in two steps: find them while the store is held still, then read them without it.

use std::path::PathBuf;
use std::sync::Arc;

use super::pack::Content;
use super::{Address, PackId, Reader, Store};
use crate::disk::Buffer;
use crate::pool::Result;
use crate::record::Malformed;

/// Bytes that have been found. It keeps their segments from being deleted.
#[derive(Default)]
pub struct Fetch {
    /// Bytes of the open pack are copies, each without a number.
    packs: Vec<(Option<PackId>, Content)>,
    parts: Vec<Part>,
}

struct Part {
    /// Its place in `packs`.
    pack: usize,
    offset: usize,
    len: usize,
    /// Where it goes in the output.
    at: usize,
}

impl Reader<'_> {
    /// Adds to `fetch` the `len` bytes at `address`, to be put at `at`.
    pub fn find(&self, fetch: &mut Fetch, address: Address, len: u64, at: usize) -> Result<()> {
        if self.find_live(fetch, address, len, at)? != len {
            return Err(Malformed("reference to free space").into());
        }
        Ok(())
    }

    /// The same for only those of the bytes that something refers to. Returns how many they are.
    pub fn find_live(&self, fetch: &mut Fetch, address: Address, len: u64, at: usize) -> Result<u64> {
        let mut found = 0;
        for (start, span) in self.view().spans(address.range(len))? {
            found += u64::from(span.len);
            let (offset, len, at) =
                (span.offset as usize, span.len as usize, at + (start - address.0) as usize);
            let part = if span.pack == self.state.counters.pack {
                let bytes = self.state.open.buffer[..self.state.counters.pack_len].get(offset..offset + len);
                let content = Content::Memory(Arc::new(Buffer::copy_of(bytes.ok_or(Malformed("span"))?)));
                fetch.packs.push((None, content));
                Part { pack: fetch.packs.len() - 1, offset: 0, len, at }
            } else {
                Part { pack: self.add_pack(fetch, span.pack)?, offset, len, at }
            };
            fetch.parts.push(part);
        }
        Ok(found)
    }

    /// Adds those of the bytes that are no longer in the open pack, for [`Store::prefetch`].
    pub fn find_sealed(&self, fetch: &mut Fetch, address: Address, len: u64) -> Result<()> {
        for (_, span) in self.view().spans(address.range(len))? {
            if span.pack != self.state.counters.pack {
                let pack = self.add_pack(fetch, span.pack)?;
                fetch.parts.push(Part { pack, offset: span.offset as usize, len: span.len as usize, at: 0 });
            }
        }
        Ok(())
    }

    fn add_pack(&self, fetch: &mut Fetch, pack: PackId) -> Result<usize> {
        if let Some(known) = fetch.packs.iter().rposition(|(id, _)| *id == Some(pack)) {
            return Ok(known);
        }
        let content = match self.state.sealed.iter().find(|sealed| sealed.id == pack) {
            Some(sealed) => sealed.content(),
            None => self.listed_segment(pack)?.map_or(Content::Discarded, Content::Written),
        };
        fetch.packs.push((Some(pack), content));
        Ok(fetch.packs.len() - 1)
    }
}

impl Store {
    /// Puts each found range in its place in `out`, and touches nothing else there.
    pub fn fetch(&self, fetch: Fetch, out: &mut [u8]) -> Result<()> {
        for Part { pack, offset, len, at } in fetch.parts {
            let out = &mut out[at..at + len];
            match &fetch.packs[pack].1 {
                Content::Memory(pack) => {
                    out.copy_from_slice(pack.get(offset..offset + len).ok_or(Malformed("span"))?)
                }
                Content::Written(segment) => self.pool.read(segment, offset, out)?,
                Content::Discarded => return Err(Malformed("reference to an empty pack").into()),
            }
        }
        Ok(())
    }

    /// Has the disks start on the found bytes, where those fill a good part of what lies between them.
    pub fn prefetch(&self, fetch: Fetch) {
        for (pack, (_, content)) in fetch.packs.iter().enumerate() {
            let Content::Written(segment) = content else { continue };
            let parts = fetch.parts.iter().filter(|part| part.pack == pack);
            let (start, end, bytes) = parts.fold((usize::MAX, 0, 0), |(start, end, bytes), part| {
                (start.min(part.offset), end.max(part.offset + part.len), bytes + part.len)
            });
            if start < end && end <= segment.layout.len && bytes >= (end - start) / 4 {
                self.pool.prefetch(segment, start..end);
            }
        }
    }

    /// Where the found bytes lie on the disks: their place in the output, their length, a file and the
    /// offset there. Bytes that are still only in memory are left out.
    pub fn locate(&self, fetch: Fetch) -> Vec<(usize, usize, PathBuf, u64)> {
        let mut places = Vec::new();
        for Part { pack, offset, len, at } in fetch.parts {
            if let Content::Written(segment) = &fetch.packs[pack].1 {
                let runs = self.pool.locate(segment, offset..offset + len).into_iter();
                places.extend(runs.map(|(start, len, path, place)| (at + start - offset, len, path, place)));
            }
        }
        places
    }
}
