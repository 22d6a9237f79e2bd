#!/usr/bin/env python3
"""Compares crimpfs in both write modes with ext4, btrfs, ntfs-3g and bindfs in one run, and prints Markdown tables.

Needs root and Debian's linux-source-6.1, btrfs-progs, ntfs-3g, bindfs, squashfs-tools and git.
It drops the machine's caches, so run it where nothing else is going on.
"""

import argparse
import os
from pathlib import Path

import bench_scale
import bench_scheduler
import bench_space
import bench_speed
from filesystems import NAMES
from workloads import run

PROJECT = Path(__file__).resolve().parent.parent
SOURCE = Path("/usr/src/linux-source-6.1.tar.xz")
SPEED = ["files", "bulk"]
PARTS = [*SPEED, "latency", "scale", "scheduler", *bench_space.PARTS]
PREPARE = """
    top=linux-source-6.1 folders="fs kernel mm net include Documentation lib tools"
    xz -dc "$0" > whole.tar
    head -c 512M whole.tar > big
    tar -xf whole.tar $(printf "$top/%s " $folders)
    git --git-dir=git --work-tree=$top init -q
    git --git-dir=git --work-tree=$top add -Af
    git --git-dir=git --work-tree=$top -c user.name=bench -c user.email=bench@localhost -c gc.auto=0 commit -qm tree
    tar --sort=name -C $top -cf tree.tar $folders
    rm -r whole.tar $top
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--runs", type=int, default=3, help="interleaved runs to take the median of")
    parser.add_argument("--peer", action="append", choices=NAMES[1:], help="only this peer or mode; may be repeated")
    parser.add_argument("--binary", type=Path, help="a built crimpfs; by default a release build is made")
    parser.add_argument("--work", type=Path, default=PROJECT / "target/bench", help="for inputs and disk images")
    parser.add_argument("--chart", type=Path, help="write the ratios to this SVG file")
    options = parser.parse_args()
    parts: list[str] = options.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}; the parts are {', '.join(PARTS)}")
    if os.geteuid() != 0 or not SOURCE.exists():
        parser.error(f"this needs root, and {SOURCE} from the package linux-source-6.1")
    if options.binary is None:
        run("cargo", "build", "--release", cwd=PROJECT)
    binary, inputs = (options.binary or PROJECT / "target/release/crimpfs").resolve(), options.work.resolve()
    inputs.mkdir(parents=True, exist_ok=True)
    if not (inputs / "tree.tar").exists():
        run("bash", "-ec", PREPARE, SOURCE, cwd=inputs)
    if speed := [part for part in parts if part in SPEED]:
        names = [NAMES[0], *(options.peer or NAMES[1:])]
        results = bench_speed.measure(names, speed, options.runs, inputs, binary)
        bench_speed.report(results, names)
        if options.chart:
            options.chart.write_text(bench_speed.chart(results))
    if "latency" in parts:
        bench_scale.report_latency(inputs, binary)
    if "scale" in parts:
        bench_scale.report(inputs, binary)
    if "scheduler" in parts:
        bench_scheduler.report(inputs, binary, options.runs)
    if space := [part for part in parts if part in bench_space.PARTS]:
        bench_space.report(space, inputs, binary)


if __name__ == "__main__":
    main()
