#!/usr/bin/env python3
"""Stores photos, archives, documents, versions and model weights on a real mount, and prints Markdown tables.

Each set is copied in, optimized, read back after a remount, and checked. A size is that of the whole store less an
empty one, as a share of the files' size. Needs root and what tools/kinds_sets.py needs; --peers also needs btrfs-progs
and xz.
"""

import argparse
import json
import os
import random
import time
from dataclasses import dataclass
from pathlib import Path

from bench_space import allocated_bytes
from filesystems import Filesystem, fresh
from kinds_sets import make_sets
from workloads import KIB, MIB, run

from bench import PROJECT

PROFILES = ["balanced", "small", "tight", "archive"]
MAX_ESTIMATE_ERROR = 0.10
MAX_PEAK_BYTES = 512 * MIB
COLD_READS = 6
DISK_GIBIBYTES = 2


@dataclass(frozen=True)
class Kind:
    title: str
    # The most that the set may take under a profile. The first profile is the one that is run by default.
    limits: dict[str, float]
    unit: str = "%"


KINDS = {
    "jpeg": Kind("JPEG photos", {"tight": 78}),
    "progressive": Kind("Progressive JPEG", {"tight": 82}),
    "zip": Kind("zip: jar, wheel, epub", {"tight": 60, "archive": 42}),
    "gzip": Kind("gzip", {"tight": 68, "archive": 52}),
    "pdf": Kind("PDF", {"tight": 72, "archive": 58}),
    "office": Kind("Office documents", {"tight": 83}),
    "png": Kind("PNG", {"tight": 60, "archive": 40}),
    "git": Kind("`.git`", {"tight": 68, "archive": 52}),
    "releases": Kind("Four releases, unpacked", {"small": 7}),
    "dumps": Kind("Four SQL dumps", {"small": 6}),
    "fp32": Kind("Model weights, fp32", {"balanced": 86}),
    "bf16": Kind("Model weights, bf16", {"balanced": 70}),
    "source": Kind("Source tree", {"tight": 37, "archive": 29}, unit=" MB"),
}


class FileSet:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.name = folder.name
        self.kind = KINDS[self.name]
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        self.sizes = {file.relative_to(folder): file.stat().st_size for file in files}
        self.total_bytes = sum(self.sizes.values())

    def percent(self, stored_bytes: int) -> float:
        return 100 * stored_bytes / self.total_bytes

    def copy_to(self, fs: Filesystem) -> None:
        run("cp", "-a", f"{self.folder}/.", fs.root)
        fs.sync()


@dataclass(frozen=True)
class Result:
    files: FileSet
    profile: str
    stored_bytes: int
    peak_bytes: int
    seconds: float
    cold_read_seconds: float
    estimate_error: float

    def row(self) -> str:
        kind = self.files.kind
        limit = f"{kind.limits[self.profile]:g}{kind.unit}" if self.profile in kind.limits else ""
        return (
            f"| {self.files.name} | `{self.profile}` | {self.stored_bytes / 1e6:.2f} "
            f"| {self.files.percent(self.stored_bytes):.1f}% | {limit} | {self.peak_bytes / MIB:.0f} | {self.seconds:.1f} "
            f"| {self.cold_read_seconds * 1000:.0f} | {self.estimate_error:+.1%} |"
        )

    def failures(self) -> list[str]:
        kind, failures = self.files.kind, []
        size = self.files.percent(self.stored_bytes) if kind.unit == "%" else self.stored_bytes / 1e6
        if size > kind.limits.get(self.profile, size):
            failures.append(f"takes {size:.2f}{kind.unit}, and may take {kind.limits[self.profile]:g}{kind.unit}")
        if abs(self.estimate_error) > MAX_ESTIMATE_ERROR:
            failures.append(f"estimate is off by {self.estimate_error:+.1%}, and may be by {MAX_ESTIMATE_ERROR:.0%}")
        if self.peak_bytes > MAX_PEAK_BYTES:
            failures.append(f"the daemon took {self.peak_bytes / MIB:.0f} MiB, and may take {MAX_PEAK_BYTES // MIB}")
        return [f"{self.files.name} under {self.profile}: {failure}" for failure in failures]


def evict_store(fs: Filesystem) -> None:
    """Takes only the store out of the page cache, and leaves the rest of the machine's alone."""
    for path in fs.store.rglob("*"):
        if path.is_file():
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def slowest_cold_read(fs: Filesystem, files: FileSet) -> float:
    """Each read of 4 KiB is the first of a new daemon. Every byte of the set is as likely to be picked."""
    generator, slowest = random.Random(1), 0.0
    for path in generator.choices(list(files.sizes), weights=list(files.sizes.values()), k=COLD_READS):
        offset = generator.randrange(files.sizes[path]) // (4 * KIB) * (4 * KIB)
        evict_store(fs)
        fs.start_daemon()
        with (fs.root / path).open("rb", buffering=0) as file:
            began = time.perf_counter()
            os.pread(file.fileno(), 4 * KIB, offset)
            slowest = max(slowest, time.perf_counter() - began)
        fs.stop_daemon()
    return slowest


def estimates(files: FileSet, binary: Path) -> dict[str, int]:
    report = json.loads(run(binary, "estimate", files.folder, "--json"))
    return {row["profile"]: row["stored_bytes"] for row in report["profiles"]}


def measure(files: FileSet, profile: str, estimate: int, work: Path, binary: Path) -> Result:
    """Sizes are taken while the store is unmounted, as `estimate` predicts them."""
    with fresh("root", work / "crimpfs", binary, DISK_GIBIBYTES) as fs:
        fs.stop_daemon()
        empty_bytes = allocated_bytes(fs.store)
        fs.start_daemon()
        began = time.perf_counter()
        files.copy_to(fs)
        if profile != "balanced":
            run(binary, "optimize", fs.root, "--profile", profile)
        seconds = time.perf_counter() - began
        fs.stop_daemon()
        whole_bytes = allocated_bytes(fs.store)
        fs.start_daemon()
        # diff names the files that differ on its standard output.
        run("bash", "-c", 'diff --recursive --brief "$0" "$1" >&2', files.folder, fs.root)
        fs.stop_daemon()
        run(binary, "check", fs.store)
        cold_read_seconds = slowest_cold_read(fs, files)
        return Result(
            files=files,
            profile=profile,
            stored_bytes=whole_bytes - empty_bytes,
            peak_bytes=fs.peak_bytes,
            seconds=seconds,
            cold_read_seconds=cold_read_seconds,
            estimate_error=estimate / whole_bytes - 1,
        )


def btrfs_bytes(files: FileSet, work: Path, binary: Path) -> int:
    with fresh("btrfs", work / "btrfs", binary, DISK_GIBIBYTES) as fs:
        empty_bytes = fs.used_bytes()
        files.copy_to(fs)
        return fs.used_bytes() - empty_bytes


def xz_bytes(files: FileSet) -> int:
    return int(run("bash", "-o", "pipefail", "-c", 'tar --sort=name -C "$0" -c . | xz -9 -T1 | wc -c', files.folder))


def print_beside_peers(sets: list[FileSet], results: list[Result], work: Path, binary: Path) -> None:
    profiles = [profile for profile in PROFILES if any(result.profile == profile for result in results)]
    columns = ["MB", "btrfs, zstd 3", "`tar`, `xz -9`", *(f"`{profile}`" for profile in profiles)]
    print(f"\n| Files | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for files in sets:
        ours = {result.profile: result.stored_bytes for result in results if result.files is files}
        sizes = [btrfs_bytes(files, work, binary), xz_bytes(files), *(ours.get(profile) for profile in profiles)]
        cells = ["" if size is None else f"{files.percent(size):.1f}%" for size in sizes]
        print(f"| {files.kind.title} | {files.total_bytes / 1e6:.1f} | {' | '.join(cells)} |", flush=True)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"any of {', '.join(KINDS)}; all by default")
    parser.add_argument("--skip", action="append", default=[], choices=KINDS, metavar="SET", help="may be repeated")
    parser.add_argument(
        "--profile", action="append", choices=PROFILES, help="may be repeated; by default the one that suits each set"
    )
    parser.add_argument("--check", action="store_true", help="fail if a size, an estimate or memory is past its limit")
    parser.add_argument("--peers", action="store_true", help="add a table with btrfs and xz -9")
    parser.add_argument("--binary", type=Path, help="a built crimpfs; by default a release build is made")
    parser.add_argument("--work", type=Path, default="/var/tmp/crimpfs-kinds", help="for disk images")
    parser.add_argument("--sets-in", type=Path, metavar="DIR", help="where the sets are kept; by default sets in --work")
    options = parser.parse_args()
    if unknown := set(options.sets) - set(KINDS):
        parser.error(f"no set is called {unknown.pop()}; the sets are {', '.join(KINDS)}")
    if os.geteuid() != 0:
        parser.error("this needs root, to mount loop devices")
    return options


def main() -> None:
    options = parse_options()
    if options.binary is None:
        run("cargo", "build", "--release", cwd=PROJECT)
    binary = (options.binary or PROJECT / "target/release/crimpfs").resolve()
    work = options.work.resolve()
    work.mkdir(parents=True, exist_ok=True)
    directory = (options.sets_in or work / "sets").resolve()
    names = [name for name in options.sets or KINDS if name not in options.skip]
    make_sets(directory, names)
    sets = [FileSet(directory / name) for name in names]

    print("| Set | Profile | MB | Share | At most | Peak, MiB | Seconds | Slowest cold read, ms | `estimate` |")
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|")
    results = []
    for files in sets:
        predicted = estimates(files, binary)
        for profile in options.profile or list(files.kind.limits)[:1]:
            results.append(measure(files, profile, predicted[profile], work, binary))
            print(results[-1].row(), flush=True)
    if options.peers:
        print_beside_peers(sets, results, work, binary)
    failures = [failure for result in results for failure in result.failures()]
    if options.check and failures:
        raise SystemExit("\n".join(failures))


if __name__ == "__main__":
    main()
