//! Typed reading of the index.

use serde::de::DeserializeOwned;

use super::Key;
use super::index::{Entry, Layers};
use crate::pool::Result;
use crate::record;

/// The index at one instant.
#[derive(Clone, Copy)]
pub struct View<'a>(pub(super) Layers<'a>);

impl<'a> View<'a> {
    pub fn get<T: DeserializeOwned>(self, key: &Key) -> Result<Option<T>> {
        Ok(self.0.get(key, record::decode)?.transpose()?)
    }

    pub fn get_bytes(self, key: &Key) -> Result<Option<Vec<u8>>> {
        self.0.get(key, <[u8]>::to_vec)
    }

    /// The last entry in `from..=to`.
    pub fn last<T: DeserializeOwned>(self, from: &Key, to: &Key) -> Result<Option<(Key, T)>> {
        self.last_bytes(from, to)?.map(|(key, value)| Ok((key, record::decode(&value)?))).transpose()
    }

    pub fn last_bytes(self, from: &Key, to: &Key) -> Result<Option<(Key, Vec<u8>)>> {
        self.0.last(from, to)
    }

    /// Only entries written since the last checkpoint began, which cost no reading. What it shows is current.
    pub fn recent(self) -> View<'a> {
        View(self.0.only_recent())
    }

    /// The entries in `from..to`, and the keys there that were deleted but have yet to be merged away.
    pub fn entries(self, from: &Key, to: &Key) -> impl Iterator<Item = Result<Entry>> + use<'a> {
        self.0.entries(from, to)
    }

    /// The entries in `from..to`, with their values as bytes.
    pub fn scan_bytes(self, from: &Key, to: &Key) -> impl Iterator<Item = Result<(Key, Vec<u8>)>> + use<'a> {
        self.0.entries(from, to).filter_map(|entry| entry.map(|(key, value)| Some((key, value?))).transpose())
    }

    /// The entries in `from..to`.
    pub fn scan<T: DeserializeOwned>(
        self,
        from: &Key,
        to: &Key,
    ) -> impl Iterator<Item = Result<(Key, T)>> + use<'a, T> {
        self.scan_bytes(from, to)
            .map(|entry| entry.and_then(|(key, value)| Ok((key, record::decode(&value)?))))
    }

    /// The entries whose keys start with `prefix`.
    pub fn under<T: DeserializeOwned>(
        self,
        prefix: &Key,
    ) -> impl Iterator<Item = Result<(Key, T)>> + use<'a, T> {
        self.scan(prefix, &prefix.past())
    }
}
