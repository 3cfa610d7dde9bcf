//! POSIX ACLs. The kernel enforces them; keeping them in step with the mode, and inheriting them, is ours.

use super::edit::Edit;
use super::{Caller, Error, Ino, Inode, Result, fail};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

/// An ACL in the kernel's form: a version, then entries of a 16-bit tag, 16 bits of permissions and an id.
struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions lie that mirror those of the owner, the group and others in the mode.
    classes: [usize; 3],
}

impl Acl {
    fn parse(bytes: &[u8]) -> Result<Acl> {
        let parsed = || {
            let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
            let find = |tag: u8| Some(4 + 8 * entries.iter().position(|entry| entry[..2] == [tag, 0])? + 2);
            let classes = [find(OWNER)?, find(MASK).or(find(OWNING_GROUP))?, find(OTHERS)?];
            Some(Acl { bytes: bytes.to_vec(), classes })
        };
        parsed().ok_or(Error::Errno(libc::EINVAL))
    }

    fn permissions(&self) -> u32 {
        self.classes.iter().fold(0, |mode, &at| mode << 3 | u32::from(self.bytes[at] & 7))
    }

    fn set_permissions(&mut self, mode: u32) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }

    /// Puts its permissions in the mode, and returns its bytes if it says more than the mode can.
    fn impose(self, inode: &mut Inode) -> Option<Vec<u8>> {
        inode.mode = inode.mode & !0o777 | self.permissions();
        (self.bytes.len() > 4 + 3 * 8).then_some(self.bytes)
    }
}

/// Brings the inode in line with an ACL that is being set, and returns what to store.
pub fn apply(name: &[u8], value: &[u8], inode: &mut Inode, caller: Caller) -> Result<Option<Vec<u8>>> {
    let acl = Acl::parse(value)?;
    if name == DEFAULT {
        return if inode.is_directory() { Ok(Some(acl.bytes)) } else { fail(libc::EACCES) };
    }
    if caller.uid != 0 && caller.gid != inode.gid {
        inode.mode &= !libc::S_ISGID;
    }
    Ok(acl.impose(inode))
}

impl Edit<'_, '_, '_> {
    /// Gives a new inode its directory's default ACL. Returns whether there is one.
    pub fn inherit_acl(
        &mut self,
        (directory, parent): (Ino, &Inode),
        ino: Ino,
        inode: &mut Inode,
    ) -> Result<bool> {
        let Some(default) = self.tree().xattr(directory, parent, DEFAULT)? else { return Ok(false) };
        let mut acl = Acl::parse(&default)?;
        acl.set_permissions(acl.permissions() & inode.mode);
        if let Some(access) = acl.impose(inode) {
            self.put_xattr(ino, inode, ACCESS, Some(access))?;
        }
        if inode.is_directory() {
            self.put_xattr(ino, inode, DEFAULT, Some(default))?;
        }
        Ok(true)
    }

    /// Brings the access ACL, if there is one, in line with a new mode.
    pub fn chmod_acl(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        let Some(access) = self.tree().xattr(ino, inode, ACCESS)? else { return Ok(()) };
        let mut acl = Acl::parse(&access)?;
        acl.set_permissions(inode.mode);
        self.put_xattr(ino, &mut inode.clone(), ACCESS, Some(acl.bytes))
    }
}
