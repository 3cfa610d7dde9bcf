//! The label: the file that makes a directory a disk of a pool. It never changes.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::checksum::{Purpose, Salt};
use super::{DiskId, Error, PoolId, Result, feature, frame};
use crate::record::{self, Malformed};

pub const LABEL: &str = "label";
const MAGIC: &[u8; 8] = b"ebrfs\0\r\n";
const FORMAT: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub disk: DiskId,
}

/// The pool's id is not known until its label is read.
pub fn salt() -> Salt {
    Salt::new(PoolId(0), Purpose::Label)
}

impl Label {
    pub fn to_file(self) -> Vec<u8> {
        let features: &[String] = &[];
        let payload = [&MAGIC[..], &FORMAT.to_le_bytes(), &record::encode(&(features, self))].concat();
        frame::encode(salt(), 0, &payload)
    }

    /// Parses the payload of the label's frame. `path` names the disk in errors.
    pub fn parse(payload: &[u8], path: &Path) -> Result<Label> {
        let versioned = payload.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
        let (version, rest) = versioned.ok_or(Malformed("label"))?;
        match u32::from_le_bytes(*version) {
            FORMAT => Ok(record::decode(feature::refuse_unknown(rest, path)?)?),
            other => Err(Error::Unsupported { path: path.to_owned(), need: format!("format {other}") }),
        }
    }
}
