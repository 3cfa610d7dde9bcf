"""A half-full filesystem, overwritten three times in random 4 KiB writes."""

import shutil
import threading
from pathlib import Path

from .systems import Btrfs, Ebrfs, fresh
from .tools import MIB, fio, table

DISK = 512 * MIB
FILE = 900 * MIB


def churn(system: Ebrfs | Btrfs) -> list[str]:
    file = system.at / "file"
    fio(file, FILE, rw="write", bs="1M", end_fsync=1)
    system.start_cold()
    done, used = threading.Event(), [0]

    def sample() -> None:
        while not done.wait(0.1):
            used.append(sum(shutil.disk_usage(disk).used for disk in system.disks))

    sampler = threading.Thread(target=sample)
    sampler.start()
    before = system.bytes_written()
    try:
        # The flushes keep the page cache from absorbing the overwrites.
        job = fio(file, FILE, rw="randwrite", bs="4k", io_size=3 * FILE, norandommap=1, fsync=4096, end_fsync=1)
    except RuntimeError as error:
        if "No space left" not in str(error):
            raise
        return ["ran out of space", "", "", "", f"{max(used) / FILE:.1f}"]
    finally:
        done.set()
        sampler.join()
    return [
        f"{job['write']['iops']:,.0f}",
        f"{job['write']['clat_ns']['max'] / 1e6:,.0f}",
        f"{job['sync']['lat_ns']['max'] / 1e6:,.0f}",
        f"{(system.bytes_written() - before) / job['write']['io_bytes']:.1f}",
        f"{max(used) / FILE:.1f}",
    ]


def compare(base: Path) -> None:
    kinds: list[type[Ebrfs | Btrfs]] = [Ebrfs, Btrfs]
    lines = []
    # btrfs gets to the end only on the larger disks.
    for size in (DISK, 3 * DISK):
        for kind in kinds:
            with fresh(kind, base, size) as system:
                assert isinstance(system, (Ebrfs, Btrfs))
                lines.append([f"{system.name}, disks of {size // MIB:,} MiB", *churn(system)])
    head = ["Writes/s", "Longest write, ms", "Longest fsync, ms", "Bytes to disks per byte", "Peak space per byte"]
    table(["", *head], lines)
