//! A pool: disks known by their labels, a root and a journal that survive the loss of r of them, and
//! segments that are encoded once, written once and deleted whole.
//!
//! Every byte that leaves this layer has passed a checksum or was computed from bytes that did.
//! What the bytes mean is for the layers above.

mod checksum;
mod column;
mod create;
mod error;
mod feature;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod heal;
mod journal;
mod label;
mod lane;
mod member;
mod membership;
mod open;
mod place;
mod publish;
mod read;
mod rebuild;
mod retire;
mod root;
mod segment;
mod signal;
mod space;
mod survey;
#[cfg(test)]
pub mod tests;
mod watch;
mod window;
mod write;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::code::Code;
use crate::disk::Bay;

pub use checksum::mix;
pub use create::{CreateOptions, Plan};
pub use error::{Error, Result};
pub use feature::Feature;
pub use heal::Findings;
pub use label::LABEL;
pub use member::{DiskReport, ErrorCounts, Health};
pub use membership::Role;
pub use open::{Access, OpenOptions};
pub use place::Class;
pub use root::Settings;
pub use segment::{Layout, Segment};
pub use signal::Signal;
pub use space::{PACKS_IN_POOL, SMALLEST_PACK};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PoolId(u128);

/// The random name in a disk's label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskId(u128);

/// A disk's short name within its pool. No number is given twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DiskNo(pub u32);

/// The term of the mount that wrote the segment, above a counter: so no id is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentId(pub u64);

const SEGMENT_COUNTER_BITS: u32 = 40;

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Display for DiskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

pub struct Pool {
    id: PoolId,
    bay: Arc<dyn Bay>,
    mode: open::Mode,
    warnings: Vec<String>,
    members: RwLock<Vec<Arc<member::Member>>>,
    /// The paths that the pool was given, where a missing disk may turn up.
    doors: Mutex<Vec<Arc<watch::Door>>>,
    /// Held while they are tried.
    searching: Mutex<()>,
    settings: RwLock<Settings>,
    /// Held while a root or a journal record is written.
    head: Mutex<publish::Head>,
    /// Set when a disk's state or counts have changed since the last root.
    root_is_stale: AtomicBool,
    next_segment: AtomicU64,
    ledger: Mutex<space::Ledger>,
    codes: Mutex<HashMap<(String, usize, usize), Code>>,
    checksums: column::ChecksumCache,
    pins: Arc<retire::Pins>,
    retired: Mutex<Vec<retire::Retired>>,
    /// Segments in which a read met damage, waiting to be healed.
    wounded: Mutex<BTreeMap<SegmentId, Arc<Segment>>>,
    /// Raised whenever there may be new work for the background.
    pub signal: Signal,
}

impl Pool {
    pub fn id(&self) -> PoolId {
        self.id
    }

    pub fn settings(&self) -> Settings {
        self.settings.read().clone()
    }

    fn parity(&self) -> usize {
        self.settings.read().parity
    }

    /// What the user should know about how the pool was opened.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Counts the mounts for writing.
    pub fn term(&self) -> u32 {
        (self.next_segment.load(std::sync::atomic::Ordering::Relaxed) >> SEGMENT_COUNTER_BITS) as u32
    }
}
