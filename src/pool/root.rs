//! The root: the pool's disks and settings, and the store's state at a checkpoint.
//!
//! A root counts as written only once every disk that it was sent to has it. Each mount for writing first
//! has its disks promise a new term, so the highest version among any n - r disks includes every root that
//! was ever acknowledged, unless two groups of disks with none in common were mounted apart.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::checksum::{Purpose, Salt};
use super::{DiskId, DiskNo, ErrorCounts, PoolId, Result, Role, SEGMENT_COUNTER_BITS, feature, frame};
use crate::limits::MAX_DISKS;
use crate::record::{self, Malformed};

pub const MAX_TERM: u32 = (1 << (64 - SEGMENT_COUNTER_BITS)) - 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub term: u32,
    pub sequence: u64,
}

/// The layout that the pool wants for new segments.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub code: String,
    pub parity: usize,
    /// The most disks in one stripe; all of them if absent.
    pub width: Option<usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberRecord {
    pub no: DiskNo,
    pub id: DiskId,
    /// Where it was last seen, to name it when it is missing.
    pub path: Vec<u8>,
    /// The last root of this history that was sent to it.
    pub last_sent: Version,
    pub role: Role,
    pub errors: ErrorCounts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Root {
    /// First, so that it can be read even if a feature changes the rest.
    pub features: Vec<String>,
    /// The highest term that any mount is known to have claimed.
    pub promise: u32,
    pub version: Version,
    pub settings: Settings,
    pub members: Vec<MemberRecord>,
    /// The number for the next disk that joins.
    pub next_disk: u32,
    /// The disks that hold the journal of changes since this root.
    pub journal: Vec<DiskNo>,
    /// The store's; empty in a new pool.
    pub state: Vec<u8>,
}

/// What a root's file name says. The greatest is the newest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RootName {
    version: Version,
    pub promise: u32,
}

impl RootName {
    pub fn parse(name: &str) -> Option<RootName> {
        let mut fields =
            name.strip_prefix("root-")?.split('-').map(|field| u64::from_str_radix(field, 16).ok());
        let (term, sequence, promise) = (fields.next()??, fields.next()??, fields.next()??);
        let version = Version { term: term.try_into().ok()?, sequence };
        let parsed = RootName { version, promise: promise.try_into().ok()? };
        (parsed.file() == name).then_some(parsed)
    }

    pub fn file(self) -> String {
        format!("root-{:x}-{:x}-{:x}", self.version.term, self.version.sequence, self.promise)
    }

    pub fn salt(self, pool: PoolId) -> Salt {
        self.version.salt(pool, Purpose::Root).with(self.promise.into())
    }
}

impl Version {
    pub fn salt(self, pool: PoolId, purpose: Purpose) -> Salt {
        Salt::new(pool, purpose).with(self.term.into()).with(self.sequence)
    }

    pub fn journal_file(self) -> String {
        format!("journal-{:x}-{:x}", self.term, self.sequence)
    }
}

impl Root {
    pub fn name(&self) -> RootName {
        RootName { version: self.version, promise: self.promise }
    }

    pub fn to_file(&self, pool: PoolId) -> Vec<u8> {
        frame::encode(self.name().salt(pool), 0, &record::encode(self))
    }

    /// Parses the payload of a root's frame. `path` names the disk in errors.
    pub fn parse(payload: &[u8], path: &Path) -> Result<Root> {
        feature::refuse_unreadable(payload, path)?;
        let root: Root = record::decode(payload)?;
        let Settings { parity, width, .. } = root.settings;
        let sound = root.members.len() <= MAX_DISKS + 1
            && root.next_disk < u32::MAX / 2
            && root.members.iter().all(|member| member.no.0 < root.next_disk)
            && (1..root.members.len()).contains(&parity)
            && width.is_none_or(|width| width > parity)
            && root.members.is_sorted_by(|a, b| a.no < b.no)
            && root.journal.len() <= root.members.len()
            && root.version.term <= root.promise
            && root.version.sequence < u64::MAX / 2
            && root.promise <= MAX_TERM;
        if sound { Ok(root) } else { Err(Malformed("root").into()) }
    }

    /// True if `other` may have been acknowledged and is no part of this history: since it was made, this
    /// history has written to none of the disks that it was sent to.
    pub fn has_diverged_from(&self, other: &Root) -> bool {
        let mut recipients = other.members.iter().filter(|member| member.last_sent == other.version);
        !recipients.any(|theirs| {
            self.members.iter().any(|ours| ours.id == theirs.id && ours.last_sent >= other.version)
        })
    }
}
