#!/usr/bin/env python3
"""Compares crimpfs with btrfs in one run, and prints Markdown tables.

Needs root and Debian's linux-source-6.1, btrfs-progs, postgresql, squashfs-tools and git.
It drops the machine's caches, so run it where nothing else is going on.
"""

import argparse
import os
from pathlib import Path

import bench_scale
import bench_scheduler
import bench_snapshots
import bench_space
import bench_speed
from filesystems import MODES, OTHER_PEERS
from workloads import run

PROJECT = Path(__file__).resolve().parent.parent
SOURCE = Path("/usr/src/linux-source-6.1.tar.xz")
SNAPSHOT_PARTS = ["snapshot-commands", "snapshot-speed", "snapshot-space"]
PARTS = [*bench_speed.PARTS, "latency", "scale", "scheduler", *bench_space.PARTS, *SNAPSHOT_PARTS]
SOURCE_TOP = "linux-source-6.1"
SMALL_TREE_FOLDERS = ["fs", "kernel", "mm", "net", "include"]
TREE_FOLDERS = [*SMALL_TREE_FOLDERS, "Documentation", "lib", "tools"]
PREPARE = f"""
    top={SOURCE_TOP} small="{" ".join(SMALL_TREE_FOLDERS)}" folders="{" ".join(TREE_FOLDERS)}"
    xz -dc "$0" > whole.tar
    head -c 512M whole.tar > big
    tar -xf whole.tar $(printf "$top/%s " $folders)
    git init -q --bare repository
    git="git --git-dir=$PWD/repository --work-tree=. -C $top -c user.name=bench -c user.email=bench@localhost"
    $git add -f $small
    $git -c gc.auto=0 commit -qm tree
    $git gc -q
    tar --sort=name -C $top -cf tree.tar $folders
    tar --sort=name -C $top -cf small-tree.tar $small
    rm -r whole.tar $top
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--runs", type=int, default=3, help="interleaved runs to take the median of")
    parser.add_argument("--mode", action="append", choices=MODES, help="only this way to mount; may be repeated")
    parser.add_argument("--peer", action="append", choices=OTHER_PEERS, help="this peer as well; may be repeated")
    parser.add_argument("--binary", type=Path, help="a built crimpfs; by default a release build is made")
    parser.add_argument(
        "--work", type=Path, default="/var/tmp/crimpfs-bench", help="for inputs and disk images; open to every user"
    )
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
    if not (inputs / "small-tree.tar").exists():
        run("bash", "-ec", PREPARE, SOURCE, cwd=inputs)
    if speed := [part for part in parts if part in bench_speed.PARTS]:
        names = ["btrfs", *(options.mode or MODES), *(options.peer or [])]
        bench_speed.measure(names, speed, options.runs, inputs, binary).report(names)
    if "latency" in parts:
        bench_scale.report_latency(inputs, binary)
    if "scale" in parts:
        bench_scale.report(inputs, binary)
    if "scheduler" in parts:
        bench_scheduler.report(inputs, binary, options.runs)
    if space := [part for part in parts if part in bench_space.PARTS]:
        bench_space.report(space, inputs, binary)
    if "snapshot-commands" in parts:
        bench_snapshots.report_commands(inputs, binary)
    if "snapshot-speed" in parts:
        bench_snapshots.report_speed(inputs, binary, options.runs)
    if "snapshot-space" in parts:
        bench_snapshots.report_space(inputs, binary)


if __name__ == "__main__":
    main()
