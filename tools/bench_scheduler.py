"""Times workloads of small requests with and without --plain-scheduler, as root and as an ordinary user."""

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
NOBODY = 65534


@dataclass(frozen=True)
class Variant:
    name: str
    user: int
    mount: str


VARIANTS = [
    Variant("root", 0, "../crimpfs mount store mnt --log log"),
    Variant("root, plain", 0, "../crimpfs mount store mnt --log log --plain-scheduler"),
    Variant("user", NOBODY, "../crimpfs mount store mnt --log log"),
    Variant("user, plain", NOBODY, "../crimpfs mount store mnt --log log --plain-scheduler"),
]
# Each runs on a fresh mount, so that the kernel has cached nothing.
WORKLOADS = {
    "untar": "tar -xf ../tree.tar -C mnt",
    "stat each file": "cd mnt && xargs -0 stat -c %s < ../../names",
    "4 KiB writes": "dd if=../tree.tar of=mnt/written bs=4k",
}


def prepare(place: Path, inputs: Path, binary: Path) -> None:
    """Puts the binary and the first files of the source tree where any user can read them."""
    shutil.copy(binary, place / "crimpfs")
    names: list[bytes] = []
    with tarfile.open(inputs / "tree.tar") as whole, tarfile.open(place / "tree.tar", "w") as part:
        for member in whole:
            if member.isfile() and len(names) < FILES:
                part.addfile(member, whole.extractfile(member))
                names.append(os.fsencode(member.name))
    (place / "names").write_bytes(b"\0".join(names))
    place.chmod(0o755)


def shell(script: str, home: Path, user: int) -> float:
    began = time.perf_counter()
    subprocess.run(
        ["timeout", str(TIMEOUT), "sh", "-ec", script], cwd=home, user=user, group=user, capture_output=True, check=True
    )
    return time.perf_counter() - began


def measure(place: Path, variants: list[Variant], runs: int) -> dict[tuple[str, str], list[float]]:
    seconds: dict[tuple[str, str], list[float]] = defaultdict(list)
    home = place / "home"
    for _ in range(runs):
        for variant in variants:
            home.mkdir()
            os.chown(home, variant.user, variant.user)
            for workload, script in WORKLOADS.items():
                shell(variant.mount, home, variant.user)
                try:
                    seconds[workload, variant.name].append(shell(script, home, variant.user))
                finally:
                    shell("../crimpfs unmount mnt", home, variant.user)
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
