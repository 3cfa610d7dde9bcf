//! Values of the filesystem as the kernel wants them, and back.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, Owner, Request, TimeOrNow};

use crate::fs::{Attr, Caller, Error, Ino, Kind, NewFile, Time};

/// One daemon owns the pool and every change comes through the kernel, so what it caches stays true.
const FOREVER: Duration = Duration::from_secs(1 << 30);
/// Programs that size their buffers by this make few calls.
const BLOCK_SIZE: u32 = 128 << 10;

/// Failures of the pool are logged here, once, with the cause that an errno cannot carry.
pub fn errno(error: Error) -> Errno {
    if error.errno() == libc::EIO {
        log::error!("{error}");
    }
    Errno::from_i32(error.errno())
}

pub fn caller(request: &Request) -> Caller {
    Caller { uid: request.uid().unwrap_or(u32::MAX), gid: request.gid().unwrap_or(u32::MAX) }
}

/// The caller, with `group` for its own if that is one of its other groups, which a request does not carry.
pub fn caller_as_member(request: &Request, group: u32) -> Caller {
    let status = std::fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
    let is_member = groups.split_whitespace().any(|other| other.parse() == Ok(group));
    if is_member { Caller { gid: group, ..caller(request) } } else { caller(request) }
}

pub fn new_file(mode: u32, umask: u32, Owner { uid, gid }: Owner) -> NewFile<'static> {
    NewFile { mode, umask, owner: Caller { uid, gid }, ..NewFile::default() }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

fn system_time(time: Time) -> SystemTime {
    let whole = Duration::from_secs(time.seconds.unsigned_abs());
    let second = if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    second
        .and_then(|second| second.checked_add(Duration::from_nanos(time.nanoseconds.into())))
        .unwrap_or(UNIX_EPOCH)
}

pub fn time(time: SystemTime) -> Time {
    let nanoseconds = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Time {
        seconds: nanoseconds.div_euclid(1_000_000_000) as i64,
        nanoseconds: nanoseconds.rem_euclid(1_000_000_000) as u32,
    }
}

pub fn time_or_now(value: TimeOrNow) -> Time {
    match value {
        TimeOrNow::SpecificTime(specific) => time(specific),
        TimeOrNow::Now => Time::now(),
    }
}

/// How long the kernel may keep a file's name and attributes. Without its knowing, a write can take away set-id
/// bits, and snapshots come and go.
pub fn lifetime(attr: &Attr) -> Duration {
    let privileged =
        attr.inode.kind() == Kind::File && attr.inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0;
    if privileged || attr.ino == Ino::SNAPSHOTS || attr.ino.is_snapshot_root() {
        Duration::ZERO
    } else {
        FOREVER
    }
}

pub fn generation(attr: &Attr) -> Generation {
    Generation(attr.inode.generation.into())
}

pub fn file_attr(Attr { ino, inode }: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino.0),
        size: inode.size,
        // The kernel may hold data that we have not seen, and `tar` takes a file of no blocks for one hole.
        blocks: inode.allocated.div_ceil(512).max((inode.kind() == Kind::File).into()),
        atime: system_time(inode.atime),
        mtime: system_time(inode.mtime),
        ctime: system_time(inode.ctime),
        crtime: system_time(inode.btime),
        kind: file_type(inode.kind()),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.nlink,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.rdev,
        blksize: BLOCK_SIZE,
        flags: 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_survive_the_trip_on_both_sides_of_1970() {
        for seconds in [i64::MIN, -86_400, -1, 0, 1 << 33, i64::MAX] {
            for nanoseconds in [0, 1, 999_999_999] {
                assert_eq!(time(system_time(Time { seconds, nanoseconds })), Time { seconds, nanoseconds });
            }
        }
    }
}
