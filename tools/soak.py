#!/usr/bin/env python3
"""Run mixed workers on a real mount, each against its own model, while optimize and reclaim run.

Fails on a mismatch, an error, a stall, or a daemon whose memory or descriptors keep growing.
"""

import argparse
import hashlib
import mmap
import multiprocessing
import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from multiprocessing.synchronize import Event
from pathlib import Path

MIB = 1 << 20
FILES_PER_WORKER = 24
STALL_SECONDS = 120
COMMAND_SECONDS = 600
# Sampling is once a second. A shorter run cannot tell growth from caches that are filling.
MIN_SAMPLES = 40
MEMORY_SLACK = 64 * MIB
DESCRIPTOR_SLACK = 16


class SoakError(Exception):
    """The filesystem misbehaved."""


class Worker:
    """Changes the files of one directory, and keeps in memory what each should hold."""

    def __init__(self, home: Path, seed: str) -> None:
        self.home = home
        self.random = random.Random(seed)
        self.model: dict[Path, bytearray] = {}
        self.largest = self.random.choice([16 << 10, 256 << 10, 2 * MIB])
        words = [self.random.randbytes(self.random.randint(1, 6)).hex() for _ in range(500)]
        self.text = " ".join(self.random.choices(words, k=self.largest // 2)).encode()

    def any_name(self) -> Path:
        number = self.random.randrange(FILES_PER_WORKER)
        return self.home / str(number % 3) / str(number)

    def content(self, most: int) -> bytes:
        length = self.random.randint(1, most)
        start = self.random.randrange(len(self.text) - length)
        kind = self.random.random()
        if kind < 0.1:
            return bytes(length)
        return self.random.randbytes(length) if kind < 0.3 else self.text[start : start + length]

    def patch(self, path: Path, offset: int, data: bytes | bytearray) -> None:
        expected = self.model[path]
        expected.extend(bytes(max(0, offset - len(expected))))
        expected[offset : offset + len(data)] = data

    def replace(self, path: Path) -> None:
        data, draft = self.content(self.largest), self.home / "draft"
        draft.write_bytes(data)
        draft.replace(path)
        self.model[path] = bytearray(data)

    def overwrite(self, path: Path) -> None:
        offset, data = self.random.randrange(self.largest), self.content(self.largest // 8)
        with path.open("r+b") as file:
            file.seek(offset)
            file.write(data)
        self.patch(path, offset, data)

    def append_and_sync(self, path: Path) -> None:
        data = self.content(4096)
        with path.open("ab") as file:
            file.write(data)
            file.flush()
            os.fsync(file)
        self.model[path] += data

    def write_mapped(self, path: Path) -> None:
        if not self.model[path]:
            return
        offset = self.random.randrange(len(self.model[path]))
        data = self.content(8192)[: len(self.model[path]) - offset]
        with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[offset : offset + len(data)] = data
        self.patch(path, offset, data)

    def truncate(self, path: Path) -> None:
        length = self.random.randrange(self.largest)
        os.truncate(path, length)
        self.patch(path, length, b"")
        del self.model[path][length:]

    def copy_range(self, path: Path) -> None:
        source = self.random.choice(list(self.model))
        if source == path or not self.model[source]:
            return
        start = self.random.randrange(len(self.model[source]))
        offset = self.random.randrange(self.largest)
        with source.open("rb") as reader, path.open("r+b") as writer:
            done = os.copy_file_range(
                reader.fileno(), writer.fileno(), self.largest // 2, start, offset
            )
        self.patch(path, offset, self.model[source][start : start + done])

    def rename(self, path: Path) -> None:
        target = self.any_name()
        path.replace(target)
        self.model[target] = self.model.pop(path)

    def delete(self, path: Path) -> None:
        with path.open("rb") as file:
            path.unlink()
            if file.read() != self.model.pop(path):
                raise SoakError(f"{path} changed when it was unlinked")

    def verify(self, path: Path) -> None:
        with path.open("rb") as file:
            # Otherwise the kernel would answer from its cache.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            if file.read() != self.model[path]:
                raise SoakError(f"{path} differs from its model")

    def verify_names(self, _: Path) -> None:
        if set(self.home.glob("*/*")) != set(self.model):
            raise SoakError(f"the names in {self.home} differ from the model")

    def step(self) -> None:
        weights: dict[Callable[[Path], None], int] = {
            self.verify: 8,
            self.overwrite: 6,
            self.replace: 2,
            self.append_and_sync: 1,
            self.write_mapped: 2,
            self.truncate: 1,
            self.copy_range: 2,
            self.rename: 1,
            self.delete: 1,
            self.verify_names: 1,
        }
        path = self.any_name()
        (operation,) = self.random.choices(list(weights), list(weights.values()))
        (operation if path in self.model else self.replace)(path)


def work(root: Path, number: int, seed: int, stop: Event) -> None:
    """Count steps in the size of a file outside the mount, and leave the model's digests there."""
    worker = Worker(root / "mnt" / str(number), f"{seed}/{number}")
    for directory in "012":
        (worker.home / directory).mkdir(parents=True)
    with (root / f"steps-{number}").open("ab", buffering=0) as steps:
        while not stop.is_set():
            worker.step()
            steps.write(b".")
    digests = (
        f"{hashlib.sha256(data).hexdigest()} {path}\n" for path, data in worker.model.items()
    )
    (root / f"digests-{number}").write_text("".join(digests))


class Store:
    """A store and its daemon, in a scratch directory."""

    def __init__(self, binary: str, root: Path, flags: Sequence[str]) -> None:
        self.flags = flags
        self.binary = binary
        self.root = root
        self.daemon: subprocess.Popen[bytes] | None = None

    def run(self, *args: str) -> None:
        command = [self.binary, *args]
        subprocess.run(
            command, cwd=self.root, check=True, timeout=COMMAND_SECONDS, stdout=subprocess.DEVNULL
        )

    def mount(self) -> int:
        """Give the daemon's process id."""
        flags = ["--foreground", "--cold-after", "2s", "--cache-size", "16MiB", *self.flags]
        with (self.root / "log").open("ab") as log:
            command = [self.binary, "mount", "store", "mnt", *flags]
            self.daemon = subprocess.Popen(command, cwd=self.root, stderr=log)
        deadline = time.monotonic() + STALL_SECONDS
        while not self.is_mounted():
            if self.daemon.poll() is not None or time.monotonic() > deadline:
                raise SoakError("the store did not mount")
            time.sleep(0.05)
        return self.daemon.pid

    def is_mounted(self) -> bool:
        return os.fsencode(f" {self.root}/mnt ") in Path("/proc/self/mounts").read_bytes()

    def unmount(self) -> None:
        self.run("unmount", "mnt")
        if self.daemon and self.daemon.wait(STALL_SECONDS) != 0:
            raise SoakError("the daemon failed")

    def abandon(self) -> None:
        """Kill the daemon, which also frees whoever is stuck in a call to it."""
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait()
        if self.is_mounted():
            self.run("unmount", "mnt")


def maintain(store: Store, workers: int, stop: Event) -> None:
    """Pause between jobs, since the background pass and reclaim give way to them."""
    while not stop.wait(3):
        store.run("optimize", f"mnt/{random.randrange(workers)}")
        store.run("stats", "mnt", "--depth", "1")


def resident_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * mmap.PAGESIZE


def require_flat(what: str, samples: Sequence[int], slack: int) -> None:
    """Compare the last quarter of the run with the second; the first is warm-up."""
    if len(samples) < MIN_SAMPLES:
        print(f"{what}: the run was too short to judge")
        return
    quarter = len(samples) // 4
    early = statistics.median_low(samples[quarter : 2 * quarter])
    late = statistics.median_low(samples[-quarter:])
    print(f"{what}: median {early:,} early and {late:,} late, peak {max(samples):,}")
    if late > early * 1.25 + slack:
        raise SoakError(f"{what} grew")


def run_load(store: Store, workers: int, seconds: float, seed: int) -> None:
    pid, stop = store.mount(), multiprocessing.Event()
    counters = [store.root / f"steps-{number}" for number in range(workers)]
    for number, counter in enumerate(counters):
        counter.touch()
        # On a busy machine, optimize may come before a worker has started.
        (store.root / "mnt" / str(number)).mkdir()
    processes = [
        multiprocessing.Process(target=work, args=(store.root, number, seed, stop), daemon=True)
        for number in range(workers)
    ]
    processes.append(
        multiprocessing.Process(target=maintain, args=(store, workers, stop), daemon=True)
    )
    for process in processes:
        process.start()
    began = time.monotonic()
    memory, descriptors = [], []
    while time.monotonic() - began < seconds:
        time.sleep(1)
        if not all(process.is_alive() for process in processes):
            raise SoakError("a worker failed")
        if any(time.time() - counter.stat().st_mtime > STALL_SECONDS for counter in counters):
            raise SoakError(f"a worker has made no progress for {STALL_SECONDS} s")
        memory.append(resident_bytes(pid))
        descriptors.append(len(os.listdir(f"/proc/{pid}/fd")))
    stop.set()
    for process in processes:
        process.join(STALL_SECONDS)
        if process.exitcode != 0:
            raise SoakError("a worker failed or stalled at the end")
    print(f"{sum(counter.stat().st_size for counter in counters):,} operations")
    require_flat("resident bytes", memory, MEMORY_SLACK)
    require_flat("descriptors", descriptors, DESCRIPTOR_SLACK)


def verify_after_remount(store: Store) -> None:
    store.unmount()
    store.run("check", "store")
    store.mount()
    command = ["sha256sum", "--check", "--quiet", *map(str, store.root.glob("digests-*"))]
    subprocess.run(command, check=True, timeout=COMMAND_SECONDS)
    store.unmount()
    if " ERROR " in (store.root / "log").read_text():
        raise SoakError("the daemon logged an error")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="default: %(default)s")
    parser.add_argument("--workers", type=int, default=16, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=int(time.time()), help="default: the time")
    parser.add_argument("--writeback", action="store_true", help="mount with --writeback")
    built = Path(__file__).resolve().parent.parent / "target/release/crimpfs"
    parser.add_argument("--binary", default=str(built), help="default: the release build")
    args = parser.parse_args()
    binary = shutil.which(args.binary)
    if binary is None:
        parser.error(f"{args.binary} is not a program: run cargo build --release, or give --binary")
    if args.workers < 1:
        parser.error("--workers must be at least 1")
    print(f"seed {args.seed}", flush=True)
    root = Path(tempfile.mkdtemp(prefix="crimpfs-soak-")).resolve()
    store = Store(os.path.abspath(binary), root, ["--writeback"] if args.writeback else [])
    try:
        run_load(store, args.workers, args.minutes * 60, args.seed)
        verify_after_remount(store)
    except (SoakError, subprocess.SubprocessError) as error:
        print(f"soak: {error}; the store and its log are kept in {store.root}", file=sys.stderr)
        return 1
    finally:
        for worker in multiprocessing.active_children():
            worker.kill()
        store.abandon()
    shutil.rmtree(store.root)
    print("soak: passed")
    return 0


if __name__ == "__main__":
    sys.exit(main())
