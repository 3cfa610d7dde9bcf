"""Measures ebrfs at 4+2 with default options, and prints Markdown tables.

peers        eleven workloads beside mergerfs and btrfs raid6; --chart draws them
scale        the cost of a file and of a byte at two sizes, memory, and mount times
overwrite    a half-full pool overwritten three times at random, beside btrfs
quiet        what an idle pool does, and how scrub and replace delay a program
spinning     what rotating disks would see, on simulated ones
snapshots    the live tree with 1,000 snapshots and with none
compression  incompressible writes and a source tree, with zstd and without
jobs         scrub and replace beside btrfs
capacity     what disks of mixed sizes hold; takes 17 GiB of RAM
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from . import chart, features, jobs, overwrite, peers, quiet, scale


def compare(args: argparse.Namespace) -> None:
    rows = peers.compare(args.base, args.rounds or 3)
    if args.chart:
        args.chart.write_text(chart.draw(rows))


BENCHMARKS: dict[str, Callable[[argparse.Namespace], None]] = {
    "peers": compare,
    "scale": lambda args: scale.measure(args.base, args.files, args.gib),
    "overwrite": lambda args: overwrite.compare(args.base),
    "quiet": lambda args: quiet.measure(args.base),
    "snapshots": lambda args: features.snapshots(args.base, args.rounds or 15),
    "compression": lambda args: features.compression(args.base, args.rounds or 15),
    "jobs": lambda args: jobs.speed(args.base, args.rounds or 3),
    "capacity": lambda args: jobs.capacity(args.base),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        "scripts/bench", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", nargs="?", default="peers", choices=BENCHMARKS)
    parser.add_argument("--base", type=Path, default=Path("/dev/shm"), help="where the disks' folders go")
    parser.add_argument("--rounds", type=int, help="the median of this many: 3, or 15 for snapshots and compression")
    parser.add_argument("--chart", type=Path, help="peers: write an SVG chart here")
    parser.add_argument("--files", type=int, default=1_000_000, help="scale: the larger count of files")
    parser.add_argument("--gib", type=int, default=20, help="scale: the larger size of a file")
    args = parser.parse_args()
    BENCHMARKS[args.what](args)


main()
