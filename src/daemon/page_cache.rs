//! The kernel's cache of a mount, for what needs all that programs have written.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use super::mounts;
use crate::fuse::Flusher;
use crate::upkeep::Cache;

pub struct PageCache {
    pub kernel: Flusher,
    /// The device number of the mount.
    pub device: u64,
}

impl PageCache {
    /// Has the kernel send the times of files, and start on their pages in long requests.
    fn start_writing(&self) -> io::Result<()> {
        let (device, mounts) = (self.device, mounts::pool_on(self.device).unwrap_or_default());
        let sync = move || {
            // No signal ends this wait for the daemon. If the daemon is killed meanwhile, only the closing of
            // /dev/fuse does, so this thread must not keep that open.
            // SAFETY: it gets a table of descriptors of its own, and uses none that was open before.
            unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
            let mut tops = mounts.iter().filter_map(|mount| File::open(&mount.path).ok());
            let ours = tops.find(|top| top.metadata().is_ok_and(|top| top.dev() == device));
            // A page that cannot be stored is reported to the program that wrote it.
            let _ = ours.map(rustix::fs::syncfs);
        };
        let thread = std::thread::Builder::new().name("syncfs".into()).spawn(sync)?;
        thread.join().map_err(|_| io::Error::other("a thread panicked"))
    }
}

impl Cache for PageCache {
    fn write_back(&self) -> io::Result<()> {
        self.kernel.flush(|| self.start_writing())
    }

    fn forget_snapshots(&self) {
        self.kernel.forget_snapshots();
    }
}
