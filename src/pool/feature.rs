//! Named extensions of the format. A label or a root lists those that a reader must know.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use super::{Error, Pool, Result};
use crate::record;

#[derive(Clone, Copy, Debug)]
pub enum Feature {
    Snapshots,
    Zstd,
}

impl Feature {
    const ALL: [Feature; 2] = [Feature::Snapshots, Feature::Zstd];

    fn name(self) -> &'static str {
        match self {
            Feature::Snapshots => "snapshots",
            Feature::Zstd => "zstd",
        }
    }
}

/// Checks the list at the front of `bytes`, and returns what follows it. `path` names the disk in errors.
pub fn refuse_unknown<'a>(bytes: &'a [u8], path: &Path) -> Result<&'a [u8]> {
    let (mut unknown, rest) = record::decode_front::<Vec<String>>(bytes)?;
    unknown.retain(|name| Feature::ALL.iter().all(|known| known.name() != name));
    if unknown.is_empty() {
        return Ok(rest);
    }
    Err(Error::Unsupported { path: path.to_owned(), need: format!("the features {unknown:?}") })
}

impl Pool {
    /// Lists a feature in every root from the next on.
    pub fn require(&self, feature: Feature) -> Result<()> {
        if !self.is_writable() {
            return Err(Error::ReadOnly);
        }
        let features = &mut self.head.lock().root.features;
        if !features.iter().any(|name| name == feature.name()) {
            features.push(feature.name().into());
            self.root_is_stale.store(true, SeqCst);
        }
        Ok(())
    }
}
