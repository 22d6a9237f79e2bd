"""Measures crimpfs at one and at ten times the size, when idle, and beside heavy work."""

import os
import random
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import workloads as work
from filesystems import Filesystem, fresh
from workloads import MIB, run

FILES_PER_DIRECTORY = 1000


def timed(*steps: Callable[[], object]) -> float:
    began = time.perf_counter()
    for step in steps:
        step()
    return time.perf_counter() - began


def name_of(root: Path, index: int) -> str:
    return f"{root}/{index // FILES_PER_DIRECTORY}/{index}"


def create_files(root: Path, count: int, data: memoryview) -> None:
    for index in range(count):
        if index % FILES_PER_DIRECTORY == 0:
            os.makedirs(os.path.dirname(name_of(root, index)))
        descriptor = os.open(name_of(root, index), os.O_WRONLY | os.O_CREAT)
        os.write(descriptor, data[index * 500 % (len(data) - 2000) :][:2000])
        os.close(descriptor)


def write_uncached(path: Path, data: memoryview, repeat: int) -> None:
    """Drops the file's pages as it goes, so that the page cache stays as small at either size."""
    with path.open("wb", buffering=0) as file:
        for _ in range(repeat):
            for offset in range(0, len(data), MIB):
                file.write(data[offset : offset + MIB])
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_uncached(path: Path) -> None:
    buffer = bytearray(MIB)
    with path.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            if file.tell() % (512 * MIB) == 0:
                os.posix_fadvise(file.fileno(), 0, file.tell(), os.POSIX_FADV_DONTNEED)


def at_size(fs: Filesystem, big: memoryview, factor: int) -> dict[str, float]:
    count, tree, file = 100_000 * factor, fs.root / "tree", fs.root / "big"
    mebibytes = 4 * factor * len(big) / MIB
    rows = {"create a file, µs": timed(lambda: create_files(tree, count, big), fs.sync) / count * 1e6}
    rows["write a MiB, ms"] = timed(lambda: work.write_file(file, big, MIB, 4 * factor)) / mebibytes * 1e3
    fs.stop_daemon(kill=True)
    rows["mount after a kill, s"] = timed(fs.start_daemon)
    fs.make_cold()
    rows["`stats` on the root, s"] = timed(lambda: run(fs.binary, "stats", fs.root))
    rows["read a file, cold, µs"] = timed(lambda: work.read_tree(tree)) / count * 1e6
    rows["read a MiB, cold, ms"] = timed(lambda: work.read_file(file)) / mebibytes * 1e3
    rows["open descriptors"] = len(os.listdir(f"/proc/{fs.daemon.pid}/fd")) if fs.daemon else 0
    fs.stop_daemon()
    rows["mount, s"] = timed(fs.start_daemon)
    fs.make_cold()
    rows["read a MiB, cold, cache kept small, ms"] = timed(lambda: read_uncached(file)) / mebibytes * 1e3
    rows["write a MiB, cache kept small, ms"] = (
        timed(lambda: write_uncached(fs.root / "again", big, 4 * factor)) / mebibytes * 1e3
    )
    rows["delete a file, µs"] = timed(lambda: run("rm", "-r", tree), fs.sync) / count * 1e6
    fs.stop_daemon()
    return rows | {"peak memory, MiB": fs.peak_bytes / MIB}


def percentiles(fs: Filesystem, command: list[str], names: list[str]) -> str:
    """Each name is new to the kernel, so that its stat and its read both reach the daemon."""
    stats, reads = [], []
    with subprocess.Popen(command, cwd=fs.root, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as load:
        time.sleep(0.5)
        while load.poll() is None and names:
            began, name = time.perf_counter(), names.pop()
            os.stat(name)
            stats.append(time.perf_counter() - began)
            with open(name, "rb", buffering=0) as file:
                reads.append(timed(file.read))
            time.sleep(0.005)
        load.terminate()
    stat, read = (sorted(times)[len(times) * 99 // 100] * 1e3 for times in (stats, reads))
    return f"`stat` {stat:.1f} ms, small read {read:.1f} ms ({len(stats)} samples)"


def activity(fs: Filesystem) -> tuple[int, int]:
    """How often the daemon's threads have been scheduled, and the writes that reached the device."""
    tasks = Path(f"/proc/{fs.daemon.pid}/task").iterdir() if fs.daemon else iter(())
    wakeups = sum(int((task / "schedstat").read_text().split()[2]) for task in tasks)
    return wakeups, int(Path(f"/sys/block/{Path(fs.device).name}/stat").read_text().split()[4])


def report_latency(inputs: Path, binary: Path) -> None:
    with fresh("root", inputs / "crimpfs", binary) as fs:
        create_files(fs.root / "tree", 20_000, work.load(inputs / "big"))
        fs.make_cold()
        names = [name_of(fs.root / "tree", index) for index in random.Random(1).sample(range(20_000), 3000)]
        work.read_file(inputs / "big")
        bulk = ["bash", "-c", 'for _ in {1..8}; do cat "$0"; done > big', str(inputs / "big")]
        print(f"- 99th percentile during a bulk write: {percentiles(fs, bulk, names[:1500])}")
        time.sleep(8)
        work.make_durable(fs.host)
        before = activity(fs)
        time.sleep(10)
        wakeups, writes = (after - start for after, start in zip(activity(fs), before))
        print(f"- Idle for 10 s: {wakeups} wake-ups, {writes} writes to the disk")
        fs.stop_daemon()
        fs.start_daemon("--cold-after", "1s")
        time.sleep(2)
        print(f"- 99th percentile during the background pass: {percentiles(fs, ['sleep', '15'], names[1500:])}")


def report(inputs: Path, binary: Path) -> None:
    big, columns = work.load(inputs / "big"), []
    for factor in (1, 10):
        with fresh("root", inputs / "crimpfs", binary, gibibytes=10) as fs:
            columns.append(at_size(fs, big, factor))
    print("| | 100,000 files, 2 GiB file | 1,000,000 files, 20 GiB file | Ratio |\n|---|--:|--:|--:|")
    for row, one in columns[0].items():
        print(f"| {row} | {one:.3g} | {columns[1][row]:.3g} | {columns[1][row] / one:.2f} |")
