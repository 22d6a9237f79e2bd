"""Measures whole stores after optimize and reclaim, beside the archivers that they compete with."""

import json
import os
import random
import time
from pathlib import Path

import workloads as work
from filesystems import Filesystem, fresh
from workloads import KIB, MIB, run


def allocated_bytes(directory: Path) -> int:
    return int(run("du", "--summarize", "--block-size=1", directory).split()[0])


def store_megabytes(fs: Filesystem) -> float:
    fs.sync()
    return allocated_bytes(fs.store) / 1e6


def settled_megabytes(fs: Filesystem) -> float:
    """Waits until background work has been idle, and the size the same, for ten seconds."""
    size, since = 0.0, time.monotonic()
    while time.monotonic() - since < 10:
        time.sleep(1)
        now = store_megabytes(fs)
        if now != size or json.loads(run(fs.binary, "stats", fs.root, "--json"))["store"]["mount"]["background"]:
            size, since = now, time.monotonic()
    return size


def optimize(fs: Filesystem, label: str, profile: str, peer: str) -> None:
    began = time.perf_counter()
    run(fs.binary, "optimize", fs.root, "--profile", profile)
    seconds, size = time.perf_counter() - began, store_megabytes(fs)
    fs.stop_daemon()
    fs.start_daemon()
    print(f"| {label}, `{profile}` | {size:.1f} | {peer} | {seconds:.0f} s, {fs.peak_bytes / MIB:.0f} MiB |", flush=True)


def cold_read_seconds(fs: Filesystem) -> float:
    def once() -> float:
        fs.make_cold()
        began = time.perf_counter()
        work.read_tree(fs.root / "0")
        return time.perf_counter() - began

    return sorted(once() for _ in range(3))[1]


def small(fs: Filesystem, inputs: Path) -> None:
    work.untar(fs.root / "0", inputs / "tree.tar")
    balanced = cold_read_seconds(fs)
    optimize(fs, "source tree", "small", "")
    print(f"| cold read of that tree | | | {cold_read_seconds(fs) / balanced:.2f} times as long as with `balanced` |")
    for copy in range(1, 5):
        work.untar(fs.root / str(copy), inputs / "tree.tar")
    optimize(fs, "five copies of the source tree", "small", "")
    run("rm", "-r", *fs.root.iterdir())
    print(f"| everything deleted | {settled_megabytes(fs):.2f} | | |")


def archive(fs: Filesystem, inputs: Path) -> None:
    packed = int(run("bash", "-o", "pipefail", "-c", 'xz -9 -T1 < "$0" | wc -c', inputs / "tree.tar"))
    work.untar(fs.root / "0", inputs / "tree.tar")
    optimize(fs, "source tree", "archive", f"`tar` then `xz -9`: {packed / 1e6:.1f}")


def programs(fs: Filesystem, inputs: Path) -> None:
    image = inputs / "programs.squashfs"
    run("mksquashfs", "/usr/bin", image, "-comp", "xz", "-b", "1M", "-noappend", "-quiet")
    run("cp", "-a", "/usr/bin", fs.root)
    optimize(fs, "/usr/bin", "archive", f"squashfs, xz, 1 MiB blocks: {image.stat().st_size / 1e6:.1f}")
    image.unlink()


def overwritten(fs: Filesystem, inputs: Path) -> None:
    big, file = work.load(inputs / "big"), fs.root / "file"
    work.write_file(file, big, MIB, repeat=2)
    copy, offsets = store_megabytes(fs), list(range(0, 2 * len(big), 4 * KIB))
    with file.open("r+b", buffering=0) as opened:
        for turn in range(3):
            random.Random(turn).shuffle(offsets)
            for index, offset in enumerate(offsets):
                os.pwrite(opened.fileno(), big[offset % len(big) :][: 4 * KIB], offset)
                # Without this the kernel would merge the writes into long runs.
                if index % 4096 == 0:
                    os.fsync(opened.fileno())
    print(f"| 1 GiB overwritten at random three times | {settled_megabytes(fs):.1f} | a fresh copy: {copy:.1f} | |")


PARTS = {"small": small, "archive": archive, "programs": programs, "overwritten": overwritten}


def report(parts: list[str], inputs: Path, binary: Path) -> None:
    print("| Data | Whole store, MB | Beside | Cost |\n|---|--:|---|---|")
    for part in parts:
        with fresh("root", inputs / "crimpfs", binary) as fs:
            PARTS[part](fs, inputs)
