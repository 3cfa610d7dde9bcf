"""How much a pool of mixed disks holds, and the speed of scrub and replace beside btrfs. All is in RAM."""

import errno
import filecmp
import json
import os
import shutil
import statistics
import tempfile
import uuid
from contextlib import ExitStack
from pathlib import Path

from .systems import Btrfs, Ebrfs, System, fresh, mount_tmpfs
from .tools import GIB, MIB, call, seconds, table

MIXED = [2 * GIB, 2 * GIB, 4 * GIB, 6 * GIB, 6 * GIB]
IDEAL = sum(MIXED[:-2])
BLOCK = 64 * MIB


def fill(at: Path, block: bytes) -> None:
    """Writes files until the pool refuses one, which does not count. They get smaller as the space runs out."""
    while True:
        path = at / uuid.uuid4().hex
        try:
            with path.open("wb") as file:
                file.write(block[: max(1, shutil.disk_usage(at).free // (2 * MIB)) * MIB])
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            path.unlink(missing_ok=True)
            return


def held(base: Path, first: int) -> list[str]:
    """Fills a pool of the first disks, and again after each of the others is added."""
    block = os.urandom(BLOCK)
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=base, prefix="ebrfs-bench-")))
        disks = [mount_tmpfs(cleanup, folder / f"disk{number}", size) for number, size in enumerate(MIXED)]
        pool = Ebrfs(folder, disks[:first], 0)
        pool.start(cleanup)
        fill(pool.at, block)
        for disk in disks[first:]:
            call(pool.program, "add", "--disk", disk, pool.at)
            pool.disks.append(disk)
            call(pool.program, "rebalance", pool.at)
            fill(pool.at, block)
        pool.start_cold()
        if not all(block.startswith(file.read_bytes()) for file in pool.at.iterdir()):
            raise RuntimeError("a file has changed")
        if json.loads(call(pool.program, "status", "--json", pool.at))["tolerates"] != 2:
            raise RuntimeError("the pool lacks its parity")
        size = sum(file.stat().st_size for file in pool.at.iterdir())
    return [f"{size / MIB:,.0f} MiB", f"{size / IDEAL:.1%}"]


def capacity(base: Path) -> None:
    grown = "created with the first three, and filled again after each `add` and `rebalance`"
    lines = [["created with all five disks", *held(base, 5)], [grown, *held(base, 3)]]
    table(["The pool was", "Holds", "Of the ideal"], lines)


def jobs_of_ebrfs(pool: Ebrfs) -> dict[str, float]:
    dead, new = pool.disks[0], pool.disks[0].with_name("new")
    found = {"scrub": seconds(lambda: call(pool.program, "scrub", *pool.disks))}
    shutil.rmtree(dead)
    found["replace"] = seconds(lambda: call(pool.program, "replace", "--old", dead, "--new", new, *pool.disks))
    # Without two others, every read needs the new disk.
    pool.disks = [new, *pool.disks[3:]]
    pool.mount()
    return found


def jobs_of_btrfs(peer: Btrfs) -> dict[str, float]:
    peer.mount()
    found = {"scrub": seconds(lambda: call("btrfs", "scrub", "start", "-B", peer.at))}
    peer.unmount()
    peer.lose_disk()
    peer.mount()
    peer.add_device(peer.disks[0] / "new")
    found["replace"] = seconds(lambda: call("btrfs", "replace", "start", "-BfK", 1, peer.devices[-1], peer.at))
    return found


def store(system: System, data: Path) -> None:
    call("cp", "--sparse=always", *data.iterdir(), system.at)
    system.unmount()


def check(system: System, data: Path) -> None:
    if not all(filecmp.cmp(file, system.at / file.name, shallow=False) for file in data.iterdir()):
        raise RuntimeError(f"{system.name} has changed a file")
    if (system.at / "sparse").stat().st_blocks * 512 > 4 * MIB:
        raise RuntimeError(f"{system.name} has filled the sparse file in")


def speed(base: Path, rounds: int) -> None:
    ours, theirs = [], []
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        data = Path(folder)
        for number in range(GIB // BLOCK):
            (data / str(number)).write_bytes(os.urandom(BLOCK))
        call("dd", "if=/dev/urandom", f"of={data}/sparse", "bs=1M", "count=1", "seek=255")
        for _ in range(rounds):
            with fresh(Ebrfs, base) as pool:
                store(pool, data)
                ours.append(jobs_of_ebrfs(pool))
                check(pool, data)
            with fresh(Btrfs, base) as peer:
                store(peer, data)
                theirs.append(jobs_of_btrfs(peer))
                check(peer, data)
    lines = []
    for job in ours[0]:
        one, other = (statistics.median(found[job] for found in side) for side in (ours, theirs))
        lines.append([f"`{job}`", f"{one:.2f} s", f"{other:.2f} s", f"{other / one:.1f}×"])
    table(["", "ebrfs", "btrfs", "ebrfs is"], lines)
