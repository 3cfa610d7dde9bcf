//! Compression: each piece of a write on its own, so that a small read expands one piece.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use zstd::zstd_safe::{CCtx, DCtx};

use super::{Fs, Result};
use crate::pool::Feature;
use crate::record::Malformed;
use crate::store::Table;

/// The most bytes that are compressed together.
pub const PIECE: usize = 64 << 10;
const SHORTEST: usize = 64;
const LEVEL: i32 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    #[default]
    None,
    Zstd,
}

impl std::str::FromStr for Compression {
    type Err = String;

    fn from_str(name: &str) -> Result<Compression, String> {
        let known = [Compression::None, Compression::Zstd].into_iter().find(|known| known.name() == name);
        known.ok_or_else(|| format!("there is no compression {name:?}. Use zstd or none"))
    }
}

impl Compression {
    pub fn name(self) -> &'static str {
        match self {
            Compression::None => "none",
            Compression::Zstd => "zstd",
        }
    }
}

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static EXPANDER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// Whether the byte values in a sample repeat clearly more often than in noise.
fn is_skewed(piece: &[u8]) -> bool {
    const STRIPS: usize = 8;
    const STRIP: usize = 64;
    let (mut counts, mut sampled, mut pairs) = ([0u16; 256], 0, 0);
    for strip in piece.chunks(piece.len().div_ceil(STRIPS)) {
        for &byte in strip.iter().take(STRIP) {
            pairs += usize::from(counts[usize::from(byte)]);
            counts[usize::from(byte)] += 1;
            sampled += 1;
        }
    }
    // In noise, one of 256 pairs is equal.
    pairs * 256 > sampled * sampled * 2 / 3
}

/// Whether the last bytes occur shortly before, as in a repeated block of noise.
fn repeats(piece: &[u8]) -> bool {
    let (front, last) =
        piece[piece.len().saturating_sub(PIECE / 4)..].split_at(piece.len().min(PIECE / 4) - 16);
    memchr::memmem::find(front, last).is_some()
}

/// A zstd frame of the piece, if that saves an eighth. Photos and films are turned away by a quick look.
pub fn compress(piece: &[u8]) -> Option<Vec<u8>> {
    if piece.len() < SHORTEST || !(is_skewed(piece) || repeats(piece)) {
        return None;
    }
    let mut frame = Vec::with_capacity(zstd::zstd_safe::compress_bound(piece.len()));
    let len = COMPRESSOR.with_borrow_mut(|zstd| zstd.compress(&mut frame, piece, LEVEL)).ok()?;
    (len <= piece.len() - piece.len() / 8).then_some(frame)
}

/// Puts what a frame holds in place of the content of `piece`.
pub fn expand(frame: &[u8], piece: &mut Vec<u8>) -> Result<()> {
    piece.clear();
    piece.reserve_exact(PIECE);
    let expanded = EXPANDER.with_borrow_mut(|zstd| zstd.decompress(piece, frame));
    Ok(expanded.map(drop).map_err(|_| Malformed("compressed data"))?)
}

impl Fs {
    pub(super) fn load_compression(&self) -> Result<()> {
        let stored = self.store.read().view().get(&Table::Compression.key())?;
        self.compresses.store(stored == Some(Compression::Zstd), Relaxed);
        Ok(())
    }

    pub fn compression(&self) -> Compression {
        if self.compresses.load(Relaxed) { Compression::Zstd } else { Compression::None }
    }

    /// For data written from now on. Like any change it needs a commit.
    pub fn set_compression(&self, compression: Compression) -> Result<()> {
        if compression == Compression::Zstd {
            self.store.require(Feature::Zstd)?;
        }
        self.edit(|edit| {
            edit.txn.put(Table::Compression.key(), &compression);
            Ok(())
        })?;
        self.compresses.store(compression == Compression::Zstd, Relaxed);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::tests::noise;

    #[test]
    fn noise_is_turned_away_before_zstd_sees_it() {
        let tried =
            (0..200).map(|seed| noise(seed, PIECE)).filter(|piece| is_skewed(piece) || repeats(piece));
        assert_eq!(tried.count(), 0);
    }

    #[test]
    fn text_zeros_and_repeated_noise_shrink_and_come_back() {
        let ramp: Vec<u8> = (0..=255).collect();
        let text = include_bytes!("compress.rs").to_vec();
        for piece in [text, vec![0; SHORTEST], ramp.repeat(256), noise(1, 5000).repeat(13)] {
            let (frame, mut back) = (compress(&piece).unwrap(), vec![1; 9]);
            expand(&frame, &mut back).unwrap();
            assert!(frame.len() < piece.len() / 2 && back == piece);
        }
    }

    #[test]
    fn a_frame_that_is_cut_or_holds_too_much_is_an_error() {
        let frame = zstd::bulk::compress(&vec![7; PIECE + 1], LEVEL).unwrap();
        assert!(expand(&frame, &mut Vec::new()).is_err());
        let frame = compress(&[7; 999]).unwrap();
        assert!(expand(&frame[..frame.len() - 1], &mut Vec::new()).is_err());
    }
}
