"""Collects the times and sizes of the speed runs, and prints them."""

import os
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from filesystems import Filesystem
from workloads import MIB

# btrfs has no import, so it untars.
BTRFS_ROWS = {"`crimpfs import`, beside untar": "untar"}


def cpu_seconds() -> float:
    """Of the whole machine, since btrfs compresses in kernel threads."""
    user, nice, system, _, _, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def print_table(title: str, rows: list[str], names: list[str], cell: Callable[[str, str], str]) -> None:
    print(f"| {title} | {' | '.join(names)} |\n|---|{'--:|' * len(names)}")
    for row in dict.fromkeys(rows):
        print(f"| {row} | {' | '.join(cell(row, name) for name in names)} |")
    print()


class Results:
    """Each key is a row and the name of a filesystem."""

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

    def ratio_cell(self, row: str, name: str) -> str:
        ours, theirs = self.seconds.get((row, name)), self.seconds.get((BTRFS_ROWS.get(row, row), "btrfs"))
        if not ours or not theirs:
            return ""
        of_runs = [our / their for our, their in zip(ours, theirs, strict=False)]
        return f"{statistics.median(ours) / statistics.median(theirs):.2f} ({min(of_runs):.1f} to {max(of_runs):.1f})"

    def seconds_cell(self, row: str, name: str) -> str:
        if (row, name) not in self.seconds:
            return ""
        return f"{statistics.median(self.seconds[row, name]):.2f} ({statistics.median(self.cpu[row, name]):.1f})"

    def size_cell(self, row: str, name: str) -> str:
        return f"{self.megabytes[row, name]:.1f}" if (row, name) in self.megabytes else ""

    def report(self, names: list[str]) -> None:
        rows = [row for row, _ in self.seconds]
        others = [name for name in names if name != "btrfs"]
        print_table("Time beside btrfs (range of the runs)", rows, others, self.ratio_cell)
        print_table("Seconds (CPU seconds)", rows, names, self.seconds_cell)
        print_table("MB on disk", [row for row, _ in self.megabytes], names, self.size_cell)
        print(f"Peak memory of the daemon: {self.peak_bytes / MIB:.0f} MiB", *self.failures, sep="\n")
