"""The benchmark's workloads. Those on one file return once their work is durable."""

import ctypes
import mmap
import os
import random
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

KIB = 1 << 10
MIB = 1 << 20
TIMEOUT = 1800
RANDOM_OPERATIONS = 10_000
APPENDS = 1024
LOG_LINES = 20_000


def run(*command: str | Path, cwd: Path | None = None) -> str:
    done = subprocess.run(command, cwd=cwd, timeout=TIMEOUT, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(map(str, command))} failed: {done.stderr.strip()}")
    return done.stdout


def at_once(*steps: Callable[[], object]) -> None:
    with ThreadPoolExecutor(len(steps)) as pool:
        for result in [pool.submit(step) for step in steps]:
            result.result()


def make_durable(directory: Path) -> None:
    """syncfs flushes a kernel filesystem, and an fsync of the directory reaches a FUSE daemon."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        if ctypes.CDLL(None, use_errno=True).syncfs(descriptor) != 0:
            raise OSError(ctypes.get_errno(), "syncfs failed")
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def load(path: Path) -> memoryview:
    """Reads a file into anonymous memory, where dropping the caches leaves it alone."""
    memory = mmap.mmap(-1, path.stat().st_size)
    with path.open("rb") as file:
        file.readinto(memory)
    return memoryview(memory)


def write_file(path: Path, data: memoryview, call: int, repeat: int = 1) -> None:
    with path.open("wb", buffering=0) as file:
        for _ in range(repeat):
            for offset in range(0, len(data), call):
                file.write(data[offset : offset + call])
        os.fsync(file.fileno())


def read_file(path: Path) -> int:
    buffer, total = bytearray(MIB), 0
    with path.open("rb", buffering=0) as file:
        while count := file.readinto(buffer):
            total += count
    return total


def untar(directory: Path, archive: Path) -> None:
    directory.mkdir()
    run("tar", "-xf", archive, "-C", directory)


def read_tree(directory: Path) -> None:
    # Given /dev/null itself, tar would skip reading the files.
    run("tar", "-cf", "/dev/zero", "-C", directory, ".")


def grep(directory: Path) -> None:
    run("grep", "-rc", "spin_lock_irqsave", directory)


def random_offsets(path: Path) -> list[int]:
    blocks, generator = path.stat().st_size // (4 * KIB), random.Random(1)
    return [generator.randrange(blocks) * 4 * KIB for _ in range(RANDOM_OPERATIONS)]


def read_randomly(path: Path) -> None:
    with path.open("rb", buffering=0) as file:
        for offset in random_offsets(path):
            os.pread(file.fileno(), 4 * KIB, offset)


def write_randomly(path: Path, data: memoryview) -> None:
    with path.open("r+b", buffering=0) as file:
        for index, offset in enumerate(random_offsets(path)):
            os.pwrite(file.fileno(), data[index * 4 * KIB : (index + 1) * 4 * KIB], offset)
        os.fsync(file.fileno())


def append_with_fsync(path: Path, data: memoryview) -> None:
    with path.open("ab", buffering=0) as file:
        for index in range(APPENDS):
            file.write(data[index * 4 * KIB : (index + 1) * 4 * KIB])
            os.fsync(file.fileno())


def append_lines(path: Path) -> None:
    for number in range(LOG_LINES):
        with path.open("a") as file:
            file.write(f"request {number} was served\n")
    with path.open("a") as file:
        os.fsync(file.fileno())
