"""Times workloads of small requests with and without --plain-scheduler, and with the daemon held on one core."""

import os
import shutil
import statistics
import subprocess
import tarfile
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from workloads import TIMEOUT

FILES = 3000


@dataclass(frozen=True)
class Variant:
    name: str
    flags: str
    # With a core for the daemon, the program is held on core 0. Caller affinity then cannot move a thread.
    daemon_core: int | None


VARIANTS = [
    Variant("default", "", None),
    Variant("plain", "--plain-scheduler", None),
    Variant("plain, held on the caller's core", "--plain-scheduler", 0),
    Variant("plain, held on another core", "--plain-scheduler", 1),
    Variant("polling, held on another core", "", 1),
]
# Each runs on a fresh mount, so that the kernel has cached nothing.
WORKLOADS = {
    "untar": "tar -xf ../tree.tar -C mnt",
    "stat each file": "cd mnt && xargs -0 stat -c %s < ../../names",
    "4 KiB writes": "dd if=../tree.tar of=mnt/written bs=4k",
}


def prepare(place: Path, inputs: Path, binary: Path) -> None:
    """Puts the binary and the first files of the source tree in one place."""
    shutil.copy(binary, place / "crimpfs")
    names: list[bytes] = []
    with tarfile.open(inputs / "tree.tar") as whole, tarfile.open(place / "tree.tar", "w") as part:
        for member in whole:
            if member.isfile() and len(names) < FILES:
                part.addfile(member, whole.extractfile(member))
                names.append(os.fsencode(member.name))
    (place / "names").write_bytes(b"\0".join(names))


def shell(script: str, home: Path) -> float:
    began = time.perf_counter()
    subprocess.run(["timeout", str(TIMEOUT), "sh", "-ec", script], cwd=home, capture_output=True, check=True)
    return time.perf_counter() - began


def time_on_fresh_mount(variant: Variant, script: str, home: Path) -> float:
    shell(f"../crimpfs mount {home}/store mnt --log log {variant.flags}", home)
    try:
        if variant.daemon_core is not None:
            shell(f"taskset -acp {variant.daemon_core} $(pgrep -f '^../crimpfs mount {home}/store ')", home)
            script = f"taskset -cp 0 $$; {script}"
        return shell(script, home)
    finally:
        shell("../crimpfs unmount mnt", home)


def measure(place: Path, variants: list[Variant], runs: int) -> dict[tuple[str, str], list[float]]:
    seconds: dict[tuple[str, str], list[float]] = defaultdict(list)
    home = place / "home"
    for _ in range(runs):
        for variant in variants:
            home.mkdir()
            for workload, script in WORKLOADS.items():
                seconds[workload, variant.name].append(time_on_fresh_mount(variant, script, home))
            shutil.rmtree(home)
    return seconds


def report(inputs: Path, binary: Path, runs: int) -> None:
    with tempfile.TemporaryDirectory() as place:
        prepare(Path(place), inputs, binary)
        seconds = measure(Path(place), VARIANTS, runs)
    print(f"| Milliseconds | {' | '.join(WORKLOADS)} |\n|---|{'--:|' * len(WORKLOADS)}")
    for variant in VARIANTS:
        cells = [f"{1000 * statistics.median(seconds[workload, variant.name]):.0f}" for workload in WORKLOADS]
        print(f"| {variant.name} | {' | '.join(cells)} |")
