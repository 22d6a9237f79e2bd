"""Times the workloads on each filesystem in turn, and reports medians as ratios."""

import os
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import workloads as work
from filesystems import Filesystem, fresh
from workloads import KIB, MIB, run

# Each workload with its peer, and the most that our time may be of the peer's.
TARGETS = [
    ("write the big file, 1 MiB calls", "btrfs", 1.0),
    ("write the big file, 4 KiB calls", "btrfs", 1.5),
    ("read the big file, cold", "btrfs", 1.0),
    ("read the source tree, cold", "btrfs", 1.0),
    ("untar the source tree", "btrfs", 2.0),
    ("untar the source tree", "bindfs", 0.55),
    ("import the source tree", "btrfs", 1.0),
    ("rm -rf the tree", "bindfs", 0.6),
    ("random 4 KiB reads, cold", "btrfs", 1.2),
    ("random 4 KiB writes", "btrfs", 1.0),
    ("appends with fsync", "btrfs", 1.3),
    ("write 512 MiB of random bytes", "ext4", 1.5),
    ("re-read the big file, warm", "ext4", 1.2),
    ("re-read the source tree, warm", "ext4", 1.2),
    ("git status, warm", "ext4", 1.2),
    ("find, warm", "ext4", 1.2),
]
# The peer has no import, so it untars.
PEER_ROWS = {"import the source tree": "untar the source tree"}
# Only these run the warm rows and the further bulk writes, which take the FUSE peers minutes.
FAST = ["crimpfs", "writeback", "ext4", "btrfs"]


def cpu_seconds() -> float:
    """Of the whole machine, since btrfs compresses in kernel threads."""
    user, nice, system, _, _, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


class Results:
    def __init__(self) -> None:
        self.seconds: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.cpu: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.megabytes: dict[tuple[str, str], float] = {}
        self.peak_bytes = 0
        self.failures: list[str] = []

    def time(self, row: str, filesystem: Filesystem, *steps: Callable[[], object]) -> None:
        began, cpu = time.perf_counter(), cpu_seconds()
        try:
            for step in steps:
                step()
        except OSError as error:
            if filesystem.is_crimpfs:
                raise
            self.failures.append(f"{filesystem.name} fails {row}: {error.strerror}.")
            return
        self.seconds[row, filesystem.name].append(time.perf_counter() - began)
        self.cpu[row, filesystem.name].append(cpu_seconds() - cpu)

    def median(self, row: str, name: str) -> float | None:
        times = self.seconds.get((row, name))
        return statistics.median(times) if times else None

    def ratio(self, row: str, peer: str, name: str = "crimpfs") -> float | None:
        ours, theirs = self.median(row, name), self.median(PEER_ROWS.get(row, row), peer)
        return ours / theirs if ours and theirs else None


def bulk(fs: Filesystem, results: Results, big: memoryview, noise: memoryview) -> None:
    file, before = fs.root / "big", fs.used_bytes()
    results.time("write the big file, 1 MiB calls", fs, lambda: work.write_file(file, big, MIB))
    results.megabytes["big file", fs.name] = (fs.used_bytes() - before) / 1e6
    fs.make_cold()
    results.time("read the big file, cold", fs, lambda: work.read_file(file))
    if fs.name in FAST:
        results.time("re-read the big file, warm", fs, lambda: work.read_file(file))
    fs.make_cold()
    results.time("random 4 KiB reads, cold", fs, lambda: work.read_randomly(file))
    fs.make_cold()
    results.time("random 4 KiB writes", fs, lambda: work.write_randomly(file, big))
    fs.make_cold()
    results.time("appends with fsync", fs, lambda: work.append_with_fsync(fs.root / "log", big))
    if fs.name not in FAST:
        return
    results.time("write the big file, 4 KiB calls", fs, lambda: work.write_file(fs.root / "4k", big, 4 * KIB))
    before = fs.used_bytes()
    results.time("write 512 MiB of random bytes", fs, lambda: work.write_file(fs.root / "noise", noise, MIB))
    results.megabytes["random bytes", fs.name] = (fs.used_bytes() - before) / 1e6


def small_files(fs: Filesystem, results: Results, inputs: Path) -> None:
    tree, before = fs.root / "tree", fs.used_bytes()
    work.read_file(inputs / "tree.tar")
    results.time("untar the source tree", fs, lambda: work.untar(tree, inputs / "tree.tar"), fs.sync)
    fs.make_cold()
    results.megabytes["source tree", fs.name] = (fs.used_bytes() - before) / 1e6
    results.time("read the source tree, cold", fs, lambda: work.read_tree(tree))
    if fs.name in FAST:
        warm(fs, results, inputs, tree)
    fs.make_cold()
    results.time("rm -rf the tree", fs, lambda: run("rm", "-rf", tree), fs.sync)
    if fs.name == "crimpfs":
        source = fs.host / "source"
        work.untar(source, inputs / "tree.tar")
        # An earlier run had a store at this path on another disk, and import would refuse for that.
        run(fs.binary, "init", fs.host / "imported")
        work.make_durable(fs.host)
        results.time("import the source tree", fs, lambda: run(fs.binary, "import", source, fs.host / "imported"))


def warm(fs: Filesystem, results: Results, inputs: Path, tree: Path) -> None:
    results.time("re-read the source tree, warm", fs, lambda: work.read_tree(tree))
    git = ("git", "-c", "core.checkStat=minimal", "-c", "core.trustctime=false", "-c", "core.fileMode=false")
    # The repository lies outside, so that only the tree's own lookups are timed.
    status = (*git, f"--git-dir={inputs}/git", f"--work-tree={tree}", "--no-optional-locks", "status", "--short")
    for row, command in (("git status, warm", status), ("find, warm", ("find", str(tree), "-size", "+1M"))):
        run(*command)
        results.time(row, fs, *[partial(run, *command)] * 5)


def measure(names: list[str], parts: list[str], runs: int, inputs: Path, binary: Path) -> Results:
    results, big, noise = Results(), work.load(inputs / "big"), memoryview(os.urandom(512 * MIB))
    for turn in range(runs):
        # Each run starts with another filesystem.
        for name in names[turn % len(names) :] + names[: turn % len(names)]:
            # ntfs-3g is no target's peer, and takes as long as all the others together.
            for part in parts if turn == 0 or name != "ntfs-3g" else []:
                with fresh(name, inputs / name, binary) as fs:
                    if part == "files":
                        small_files(fs, results, inputs)
                    else:
                        bulk(fs, results, big, noise)
                results.peak_bytes = max(results.peak_bytes, fs.peak_bytes)
    return results


def report(results: Results, names: list[str]) -> None:
    def cell(row: str, name: str) -> str:
        seconds = results.median(row, name)
        return "" if seconds is None else f"{seconds:.2f} ({statistics.median(results.cpu[row, name]):.1f})"

    def size(data: str, name: str) -> str:
        return f"{results.megabytes[data, name]:.1f}" if (data, name) in results.megabytes else ""

    print("| Workload | Peer | Ratio | Target | Met | With `--writeback` |\n|---|---|--:|--:|---|--:|")
    for row, peer, target in TARGETS:
        if (ratio := results.ratio(row, peer)) is not None:
            met, cached = "yes" if ratio <= target else "**no**", results.ratio(row, peer, "writeback")
            print(f"| {row} | {peer} | {ratio:.2f} | {target} | {met} | {f'{cached:.2f}' if cached else ''} |")
    print(f"\n| Seconds (CPU seconds) | {' | '.join(names)} |\n|---|{'--:|' * len(names)}")
    for row in dict.fromkeys(row for row, _, _ in TARGETS if (row, names[0]) in results.seconds):
        print(f"| {row} | {' | '.join(cell(row, name) for name in names)} |")
    print(f"\n| MB on disk | {' | '.join(names)} |\n|---|{'--:|' * len(names)}")
    for data in dict.fromkeys(data for data, _ in results.megabytes):
        print(f"| {data} | {' | '.join(size(data, name) for name in names)} |")
    print(f"\nPeak memory of the daemon: {results.peak_bytes / MIB:.0f} MiB", *results.failures, sep="\n")


def chart(results: Results) -> str:
    """One bar for each ratio, with a tick at its target."""
    rows = [(f"{row} / {peer}", ratio, target) for row, peer, target in TARGETS if (ratio := results.ratio(row, peer))]
    left, scale, height = 290, 380 / max(max(ratio, target) for _, ratio, target in rows), 24 * len(rows) + 44
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{height}" font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="20">Time as a multiple of the peer\'s. Shorter is better; the tick is the target.</text>',
    ]
    for index, (label, ratio, target) in enumerate(rows):
        y, colour = 36 + 24 * index, "#2b7bba" if ratio <= target else "#d95f02"
        parts += [
            f'<text x="{left - 8}" y="{y + 13}" text-anchor="end">{label}</text>',
            f'<rect x="{left}" y="{y}" width="{ratio * scale:.0f}" height="17" fill="{colour}"/>',
            f'<rect x="{left + target * scale:.0f}" y="{y - 2}" width="2" height="21"/>',
            f'<text x="{left + max(ratio, target) * scale + 8:.0f}" y="{y + 13}">{ratio:.2f}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
