"""The filesystems that are measured, each over six folders."""

import os
import shutil
import signal
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from .tools import GIB, call, drop_caches


class System(ABC):
    name: str

    def __init__(self, folder: Path, disks: list[Path], disk_size: int) -> None:
        self.at = folder / "mount"
        self.at.mkdir()
        self.disks, self.disk_size = disks, disk_size
        self.mounted = False

    def create(self, cleanup: ExitStack) -> None:
        """Formats the disks, if there is anything to format."""

    @abstractmethod
    def attach(self) -> None: ...

    def detach(self) -> None:
        call("umount", self.at)

    def lose_two_disks(self) -> bool:
        """While unmounted. Returns whether the system survives that."""
        return False

    def start(self, cleanup: ExitStack) -> None:
        self.create(cleanup)
        cleanup.callback(self.unmount)
        self.mount()

    def mount(self) -> None:
        self.attach()
        self.mounted = True

    def unmount(self) -> None:
        if self.mounted:
            self.detach()
            self.mounted = False

    def start_cold(self) -> None:
        self.unmount()
        drop_caches()
        self.mount()

    def stored_bytes(self) -> int:
        return sum(file.lstat().st_blocks * 512 for disk in self.disks for file in disk.rglob("*"))


class Mergerfs(System):
    name = "mergerfs"

    def attach(self) -> None:
        branches = ":".join(str(disk) for disk in self.disks)
        options = ["use_ino", "cache.files=partial", "category.create=mfs", "minfreespace=1M"]
        call("mergerfs", branches, self.at, "-o", ",".join(options))


class Btrfs(System):
    name = "btrfs raid6"

    def create(self, cleanup: ExitStack) -> None:
        self.devices: list[str] = []
        cleanup.callback(lambda: [call("losetup", "--detach", device) for device in self.devices])
        for disk in self.disks:
            self.add_device(disk / "image")
        call("mkfs.btrfs", "--quiet", "--data", "raid6", "--metadata", "raid1c3", *self.devices)

    def add_device(self, image: Path) -> None:
        call("truncate", "--size", self.disk_size, image)
        self.devices.append(call("losetup", "--find", "--show", image).strip())

    def attach(self) -> None:
        options = ["noatime", *(f"device={device}" for device in self.devices)]
        options += ["degraded"] * (len(self.devices) < len(self.disks))
        call("mount", "-t", "btrfs", self.devices[0], self.at, "-o", ",".join(options))

    def lose_disk(self) -> None:
        call("btrfs", "device", "scan", "--forget", self.devices[0])
        call("losetup", "--detach", self.devices.pop(0))

    def lose_two_disks(self) -> bool:
        self.lose_disk()
        self.lose_disk()
        return True

    def bytes_written(self) -> int:
        stats = (Path("/sys/block", Path(device).name, "stat") for device in self.devices)
        return sum(512 * int(stat.read_text().split()[6]) for stat in stats)


class Ebrfs(System):
    name = "ebrfs"
    program = os.path.abspath(os.environ.get("EBRFS", "target/release/ebrfs"))

    def create(self, cleanup: ExitStack) -> None:
        call(self.program, "create", "--parity", 2, *self.disks)

    def attach(self) -> None:
        call("prlimit", "--nofile=1024", self.program, "mount", *self.disks, self.at)

    def detach(self) -> None:
        call(self.program, "unmount", self.at)

    def lose_two_disks(self) -> bool:
        for disk in self.disks[:2]:
            shutil.rmtree(disk)
        return True

    def daemon(self) -> Path:
        """The folder in /proc of the daemon that this system started."""
        for process in Path("/proc").glob("[0-9]*"):
            try:
                words = (process / "cmdline").read_text().split("\0")
            except OSError:
                continue
            if words[:2] == [self.program, "mount"] and str(self.at) in words:
                return process
        raise RuntimeError("the daemon is gone")

    def figure(self, file: str, name: str) -> int:
        lines = (self.daemon() / file).read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(name + ":"))

    def peak_memory(self) -> int:
        return self.figure("status", "VmHWM") << 10

    def bytes_written(self) -> int:
        """Since it was mounted. Includes its replies to the kernel."""
        return self.figure("io", "wchar")

    def crash(self) -> None:
        daemon = self.daemon()
        os.kill(int(daemon.name), signal.SIGKILL)
        while any((daemon / "fd").glob("*")):
            time.sleep(0.01)
        call("umount", "--lazy", self.at)
        self.mounted = False


def mount_tmpfs(cleanup: ExitStack, at: Path, size: int) -> Path:
    at.mkdir(exist_ok=True)
    call("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", at)
    cleanup.callback(call, "umount", "--lazy", at)
    return at


Kind = TypeVar("Kind", bound=System)


@contextmanager
def fresh(kind: type[Kind], base: Path, disk_size: int | None = None) -> Iterator[Kind]:
    """A new, mounted filesystem. With `disk_size`, each folder is a tmpfs of that size."""
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=base, prefix="ebrfs-bench-")))
        disks = [folder / f"disk{number}" for number in range(6)]
        for disk in disks:
            disk.mkdir()
            if disk_size:
                mount_tmpfs(cleanup, disk, disk_size)
        system = kind(folder, disks, disk_size or 4 * GIB)
        system.start(cleanup)
        yield system
