//! Keys of the index: a byte that names the table, then big-endian numbers and names.

use crate::record::Malformed;

/// Every table in the index. The store's own come first; it gives the others no meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    /// Address: where a range of addresses lies, and how many extents refer to it.
    Space = 1,
    /// Pack: its length and its live bytes.
    Usage = 2,
    /// Grade, pack: the packs that are worth compacting.
    Waste = 3,
    /// Pack, offset: a range of addresses that compaction brought there.
    Moved = 4,
    /// Pack: the layout of its segment.
    Place = 5,
    /// Segment: the pack that it holds.
    Segment = 6,
    /// Shape: how many segments have it.
    Census = 7,

    /// Inode.
    Inode = 16,
    /// Directory, name.
    Name = 17,
    /// Directory, position.
    Listing = 18,
    /// Inode, offset.
    Extent = 19,
    /// Inode, name.
    Xattr = 20,
    /// Inode: the target of a symbolic link.
    Target = 21,
    /// Inode: it has no name left, or extents past its end.
    Orphan = 22,
    /// A key of tables 16 to 21, a zero byte, an epoch: the record that was replaced in that epoch.
    History = 23,
    /// Epoch, key: the same records, in the order of their death.
    Death = 24,
    /// Snapshot.
    Snapshot = 25,
    /// Snapshot: it is deleted, and the history that only it saw is not yet.
    Purge = 26,
    /// How new data is compressed.
    Compression = 27,

    /// What scrubs have found.
    Health = 32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key(pub(super) Vec<u8>);

impl Table {
    pub fn key(self) -> Key {
        let mut bytes = Vec::with_capacity(32);
        bytes.push(self as u8);
        Key(bytes)
    }

    pub fn at(self, number: u64) -> Key {
        self.key().and(number)
    }
}

impl From<Vec<u8>> for Key {
    fn from(bytes: Vec<u8>) -> Key {
        Key(bytes)
    }
}

impl Key {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn and(self, number: u64) -> Key {
        self.and_bytes(&number.to_be_bytes())
    }

    pub fn and_bytes(mut self, bytes: &[u8]) -> Key {
        self.0.extend_from_slice(bytes);
        self
    }

    /// The first key after all that start with this one.
    pub fn past(&self) -> Key {
        let mut bytes = self.0.clone();
        while bytes.pop_if(|last| *last == 0xff).is_some() {}
        *bytes.last_mut().expect("no table is 0xff") += 1;
        Key(bytes)
    }

    /// The `index`th number after the table.
    pub fn number(&self, index: usize) -> Result<u64, Malformed> {
        Ok(u64::from_be_bytes(*self.bytes_after(index).first_chunk().ok_or(Malformed("key"))?))
    }

    /// What follows the table and `numbers` numbers.
    pub fn bytes_after(&self, numbers: usize) -> &[u8] {
        self.0.get(1 + 8 * numbers..).unwrap_or_default()
    }
}
