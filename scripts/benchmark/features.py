"""What snapshots and compression cost, each beside the same pool without."""

import shutil
import statistics
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path

from .peers import FILES, make_archive
from .systems import Ebrfs, fresh
from .tools import GIB, MIB, call, discard, fio, seconds, table

SNAPSHOTS = 1000
OLD = 256 * MIB


def take_turns(head: list[str], rounds: int, run: Callable[[bool], dict[str, float]]) -> None:
    """The ratio is the median of those of each round, so that a slow spell of the machine cancels out."""
    turns = [{on: run(on) for on in ([False, True] if turn % 2 else [True, False])} for turn in range(rounds)]
    lines = []
    for name in turns[0][False]:
        medians = [f"{statistics.median(turn[on][name] for turn in turns):,.0f}" for on in (False, True)]
        lines.append([name, *medians, f"{statistics.median(t[True][name] / t[False][name] for t in turns):.2f}"])
    table([*head, "Ratio"], lines)


def age(pool: Ebrfs, archive: Path, with_snapshots: bool) -> None:
    """A tree and a big file, of which a little changes before each snapshot."""
    call("tar", "--no-same-owner", "-C", pool.at, "-xf", archive)
    fio(pool.at / "old", OLD, rw="write", bs="1M", end_fsync=1)
    files = sorted((pool.at / "tree").rglob("*.txt"))
    for number in range(SNAPSHOTS):
        files[number * FILES // SNAPSHOTS].write_text(str(number))
        if with_snapshots:
            call(pool.program, "snapshot", "create", "--name", number, pool.at)
    pool.unmount()


def live_tree(base: Path, aged: Ebrfs, archive: Path) -> dict[str, float]:
    with fresh(Ebrfs, base) as pool:
        pool.unmount()
        for source, disk in zip(aged.disks, pool.disks):
            shutil.rmtree(disk)
            shutil.copytree(source, disk)

        def rate(units: int, work: Callable[[], object]) -> float:
            pool.start_cold()
            return units / (seconds(work) + seconds(pool.unmount))

        def job(name: str, size: int, direction: str, **options: object) -> float:
            pool.start_cold()
            report = fio(pool.at / name, size, rw=direction, end_fsync=1, **options)
            return float(report[direction.removeprefix("rand")]["iops"])

        at, unpack = pool.at, ["--no-same-owner", "--transform=s/tree/new/", "-xf", archive]
        return {
            "ls -lR, files/s": rate(FILES, lambda: discard("ls", "-lR", at)),
            "Read small files, files/s": rate(FILES, lambda: discard("tar", "-C", at, "-c", "tree")),
            "untar, files/s": rate(FILES, lambda: call("tar", "-C", at, *unpack)),
            "rm -r of new files, files/s": rate(FILES, lambda: call("rm", "-r", at / "new")),
            "rm -r of old files, files/s": rate(FILES, lambda: call("rm", "-r", at / "tree")),
            "Sequential read, MiB/s": job("old", OLD, "read", bs="1M"),
            "4K writes/s over old data": job("old", OLD, "randwrite", bs="4k", io_size="64M"),
            "Sequential write, MiB/s": job("big", GIB // 2, "write", bs="1M"),
        }


def snapshots(base: Path, rounds: int) -> None:
    with (
        tempfile.NamedTemporaryFile(dir="/dev/shm") as file,
        fresh(Ebrfs, base) as plain,
        fresh(Ebrfs, base) as snapped,
    ):
        archive = Path(file.name)
        make_archive(archive)
        age(plain, archive, False)
        age(snapped, archive, True)
        head = ["", "No snapshots", f"{SNAPSHOTS:,} snapshots"]
        take_turns(head, rounds, lambda on: live_tree(base, snapped if on else plain, archive))


def compressing(base: Path, on: bool) -> dict[str, float]:
    with fresh(Ebrfs, base) as pool:
        call(pool.program, "set", "--compression", "zstd" if on else "none", pool.at)
        empty, library = pool.stored_bytes(), Path(sysconfig.get_path("stdlib"))
        for source in library.rglob("*.py"):
            if "site-packages" not in source.parts:
                target = pool.at / source.relative_to(library)
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(source.read_bytes())
        pool.start_cold()
        sources = pool.stored_bytes() - empty
        speed = fio(pool.at / "noise", GIB, rw="write", bs="1M", end_fsync=1)["write"]["iops"]
        if pool.stored_bytes() - sources < 1.5 * GIB:
            raise RuntimeError("fio's data was compressed")
        return {"Sequential write, MiB/s": speed, "Python's library on the disks, KiB": sources / 1024}


def compression(base: Path, rounds: int) -> None:
    take_turns(["", "No compression", "zstd"], rounds, lambda on: compressing(base, on))
