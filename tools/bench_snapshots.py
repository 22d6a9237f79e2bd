"""Measures what snapshots cost, each figure beside the same work without them."""

import os
import random
import statistics
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import workloads as work
from bench_scale import create_files, name_of, timed
from bench_space import settled_megabytes
from filesystems import Filesystem, fresh
from workloads import KIB, MIB, run

SNAPSHOTS = 100
APPENDS_BETWEEN = 20
OVERWRITES_BETWEEN = 100
REPEATS = 21


def snapshot(fs: Filesystem, *arguments: str) -> None:
    run(fs.binary, "snapshot", arguments[0], fs.root, *arguments[1:])


def print_row(label: str, without: float, with_them: float) -> None:
    print(f"| {label} | {without:.3g} | {with_them:.3g} | {with_them / without:.2f} |", flush=True)


def commands_at(fs: Filesystem, big: memoryview, count: int) -> dict[str, float]:
    """One file is changed between each two snapshots."""
    create_files(fs.root / "tree", count, big)
    fs.sync()
    creating, comparing = [], []
    for number in range(REPEATS):
        creating.append(timed(lambda: snapshot(fs, "create", "last")))
        Path(name_of(fs.root / "tree", number * count // REPEATS)).write_text("changed")
        comparing.append(timed(lambda: snapshot(fs, "diff", "last")))
        snapshot(fs, "delete", "last")
    return {"`create`, ms": statistics.median(creating) * 1e3, "`diff`, ms": statistics.median(comparing) * 1e3}


def report_commands(inputs: Path, binary: Path) -> None:
    columns = []
    for count in (1000, 1_000_000):
        with fresh("root", inputs / "crimpfs", binary) as fs:
            columns.append(commands_at(fs, work.load(inputs / "big"), count))
    print("| | 1,000 files | 1,000,000 files | Ratio |\n|---|--:|--:|--:|")
    for row, few in columns[0].items():
        print_row(row, few, columns[1][row])
    print()


def make_history(fs: Filesystem, big: memoryview, takes_snapshots: bool) -> None:
    generator = random.Random(2)
    files = sorted(path for path in (fs.root / "tree").rglob("*") if path.is_file())
    with (fs.root / "big").open("r+b", buffering=0) as file:
        for number in range(SNAPSHOTS):
            if takes_snapshots:
                snapshot(fs, "create", str(number))
            for path in generator.sample(files, APPENDS_BETWEEN):
                with path.open("a") as text:
                    text.write(f"change {number}\n")
            for _ in range(OVERWRITES_BETWEEN):
                offset = generator.randrange(len(big) // (4 * KIB)) * 4 * KIB
                os.pwrite(file.fileno(), big[offset // 2 :][: 4 * KIB], offset)
            fs.sync()


def time_work(fs: Filesystem, inputs: Path, takes_snapshots: bool) -> dict[str, float]:
    """The oldest snapshot is read beside the live tree as it was when that was taken."""
    big, seconds = work.load(inputs / "big"), {}

    def read_cold(root: Path) -> None:
        fs.make_cold()
        seconds["read the tree, cold"] = timed(lambda: work.read_tree(root / "tree"))
        fs.make_cold()
        seconds["read the big file, cold"] = timed(lambda: work.read_file(root / "big"))

    work.untar(fs.root / "tree", inputs / "small-tree.tar")
    work.write_file(fs.root / "big", big, MIB)
    if not takes_snapshots:
        read_cold(fs.root)
    make_history(fs, big, takes_snapshots)
    if takes_snapshots:
        read_cold(fs.root / ".snapshots/0")
    writes: dict[str, Callable[[], object]] = {
        "untar": lambda: work.untar(fs.root / "new", inputs / "tree.tar"),
        "write a new big file": lambda: work.write_file(fs.root / "new/big", big[1:], MIB),
        "append lines to an old file": lambda: work.append_lines(fs.root / "tree/mm/Makefile"),
        "random 4 KiB writes to the old big file": lambda: work.write_randomly(fs.root / "big", big),
        "replace its content": lambda: work.write_file(fs.root / "big", big[2:], MIB),
        "`rm -rf` of the old tree": lambda: run("rm", "-r", fs.root / "tree"),
    }
    for row, step in writes.items():
        fs.make_cold()
        seconds[row] = timed(step, fs.sync)
    return seconds


def report_speed(inputs: Path, binary: Path, runs: int) -> None:
    seconds: dict[bool, dict[str, list[float]]] = {False: defaultdict(list), True: defaultdict(list)}
    for takes_snapshots in [False, True] * runs:
        with fresh("root", inputs / "crimpfs", binary) as fs:
            for row, value in time_work(fs, inputs, takes_snapshots).items():
                seconds[takes_snapshots][row].append(value)
    print(f"| Seconds | No snapshot | {SNAPSHOTS} snapshots | Ratio |\n|---|--:|--:|--:|")
    for row, without in seconds[False].items():
        print_row(row, statistics.median(without), statistics.median(seconds[True][row]))
    print()


def sizes(fs: Filesystem, inputs: Path, takes_snapshots: bool) -> dict[str, float]:
    def optimized() -> float:
        run(fs.binary, "optimize", fs.root)
        return settled_megabytes(fs)

    work.untar(fs.root / "tree", inputs / "tree.tar")
    if takes_snapshots:
        snapshot(fs, "create", "first")
    megabytes = {"source tree, optimized": optimized()}
    for folder in ("fs", "Documentation"):
        run("rm", "-r", fs.root / "tree" / folder)
    if takes_snapshots:
        snapshot(fs, "delete", "first")
    megabytes["then two folders and the snapshot deleted"] = settled_megabytes(fs)
    return megabytes


def size_when_only_kept(fs: Filesystem, inputs: Path) -> float:
    work.untar(fs.root / "tree", inputs / "tree.tar")
    snapshot(fs, "create")
    run("rm", "-r", fs.root / "tree")
    run(fs.binary, "optimize", fs.root)
    return settled_megabytes(fs)


def report_space(inputs: Path, binary: Path) -> None:
    columns = []
    for takes_snapshots in (False, True):
        with fresh("root", inputs / "crimpfs", binary) as fs:
            columns.append(sizes(fs, inputs, takes_snapshots))
    print("| Whole store, MB | No snapshot | Snapshotted first | Ratio |\n|---|--:|--:|--:|")
    for row, without in columns[0].items():
        print_row(row, without, columns[1][row])
    with fresh("root", inputs / "crimpfs", binary) as fs:
        kept = size_when_only_kept(fs, inputs)
    print_row("source tree that only a snapshot holds, optimized", columns[0]["source tree, optimized"], kept)
    print()
