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

/// What starts the name of a feature that only a writer must know.
const READ_ONLY: &str = "ro:";

fn unknown(mut names: Vec<String>) -> Vec<String> {
    names.retain(|name| Feature::ALL.iter().all(|known| known.name() != name));
    names
}

fn refuse(names: Vec<String>, path: &Path) -> Result<()> {
    match unknown(names) {
        names if names.is_empty() => Ok(()),
        names => Err(Error::Unsupported { path: path.to_owned(), need: format!("the features {names:?}") }),
    }
}

/// Checks the list at the front of a label's `bytes`, and returns what follows it. `path` names the disk in errors.
pub fn refuse_unknown<'a>(bytes: &'a [u8], path: &Path) -> Result<&'a [u8]> {
    let (names, rest) = record::decode_front(bytes)?;
    refuse(names, path).map(|()| rest)
}

/// Checks the list at the front of a root.
pub fn refuse_unreadable(bytes: &[u8], path: &Path) -> Result<()> {
    let (mut names, _) = record::decode_front::<Vec<String>>(bytes)?;
    names.retain(|name| !name.starts_with(READ_ONLY));
    refuse(names, path)
}

pub fn refuse_unwritable(names: &[String]) -> Result<()> {
    match unknown(names.to_vec()) {
        names if names.is_empty() => Ok(()),
        names => Err(Error::Refused(format!(
            "writing to this pool needs the features {names:?}, which this ebrfs does not know. \
             Use a newer ebrfs, or mount with `-o ro`"
        ))),
    }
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
