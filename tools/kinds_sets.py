#!/usr/bin/env python3
"""Makes the sets of files that tools/kinds.py stores, each in a folder of its own. Skips those that are there.

Needs Debian 12's apt-get with its lists up to date, pip and git.
"""

import argparse
import json
import os
import random
import shutil
import struct
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from workloads import run

from bench import SOURCE, SOURCE_TOP, TREE_FOLDERS

PYGMENTS_RELEASES = ["2.16.1", "2.17.2", "2.18.0", "2.19.1"]
PACKED_RELEASES = 2
MODEL = "sentence-transformers/all-MiniLM-L6-v2"
WEIGHTS = "model.safetensors"
DUMPS = 4
DUMP_ROWS = 24_000
ROWS_CHANGED_PER_DUMP = DUMP_ROWS // 200


class Sources:
    """Fetches each package once, into a directory that is thrown away."""

    def __init__(self, scratch: Path, sets: Path) -> None:
        self.scratch = scratch
        self.sets = sets

    def debian(self, package: str) -> Path:
        place = self.scratch / package
        if not place.exists():
            place.mkdir()
            run("apt-get", "download", package, cwd=place)
            run("dpkg-deb", "-x", next(place.glob("*.deb")), place / "files")
        return place / "files"

    def wheel(self, project: str, version: str) -> Path:
        place = self.scratch / f"{project}-{version}"
        if not place.exists():
            pip("download", "--no-deps", "--only-binary=:all:", "--dest", place, f"{project}=={version}")
        return next(place.glob("*.whl"))

    def copy(self, package: str, pattern: str, target: Path) -> None:
        """Copies the regular files whose path ends as `pattern` says, with their folders."""
        root = self.debian(package)
        files = [file for file in root.rglob(pattern) if file.is_file() and not file.is_symlink()]
        if not files:
            raise SystemExit(f"the package {package} has no file like {pattern}")
        shared = Path(os.path.commonpath([file.parent for file in files]))
        for file in files:
            copy = target / package / file.relative_to(shared)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)


def pip(*arguments: str | Path) -> None:
    run(sys.executable, "-m", "pip", "--quiet", *arguments)


def make_jpeg(sources: Sources, target: Path) -> None:
    sources.copy("forensics-samples-files", "original-files/pic*/IMG*", target)


def make_progressive(sources: Sources, target: Path) -> None:
    for pattern in ("*Aitzol*", "Bridge*", "Wine*"):
        sources.copy("lomiri-wallpapers-16.04", pattern, target)


def make_zip(sources: Sources, target: Path) -> None:
    sources.copy("libguava-java", "*.jar", target)
    sources.copy("libcommons-lang3-java", "*.jar", target)
    sources.copy("debian-policy", "*.epub", target)
    for project, version in (("pygments", PYGMENTS_RELEASES[-1]), ("requests", "2.32.3"), ("rich", "13.9.4")):
        shutil.copy(sources.wheel(project, version), target)


def make_gzip(sources: Sources, target: Path) -> None:
    for package in ("manpages-dev", "debian-policy", "debian-reference-en", "developers-reference"):
        sources.copy(package, "*.gz", target)


def make_pdf(sources: Sources, target: Path) -> None:
    sources.copy("r-doc-pdf", "R-*.pdf", target)
    sources.copy("debian-reference-en", "*.pdf", target)
    sources.copy("developers-reference", "*.pdf", target)


def make_office(sources: Sources, target: Path) -> None:
    sources.copy("libreoffice-common", "template/**/*.ot?", target)
    sources.copy("r-cran-openxlsx", "*.xlsx", target)


def make_png(sources: Sources, target: Path) -> None:
    sources.copy("debian-edu-doc-en", "*.png", target)


def unpack_release(sources: Sources, version: str, target: Path) -> None:
    with zipfile.ZipFile(sources.wheel("pygments", version)) as wheel:
        wheel.extractall(target)


def make_releases(sources: Sources, target: Path) -> None:
    for version in PYGMENTS_RELEASES:
        unpack_release(sources, version, target / f"pygments-{version}")


def make_git(sources: Sources, target: Path) -> None:
    """The user's settings, the clock and threads are all kept out, so that each run gives the same bytes."""
    settings = ["GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1"]
    for role in ("AUTHOR", "COMMITTER"):
        settings += [f"GIT_{role}_NAME=kinds", f"GIT_{role}_EMAIL=kinds@localhost", f"GIT_{role}_DATE=1700000000 +0000"]
    git = ["env", *settings, "git", "-c", "gc.auto=0", "-c", "pack.threads=1"]
    run(*git, "init", "--quiet", "--template=", "--initial-branch=main", target)
    for count, version in enumerate(PYGMENTS_RELEASES, start=1):
        tree = sources.scratch / f"work-tree-{version}"
        unpack_release(sources, version, tree)
        in_tree = [*git, f"--git-dir={target / '.git'}", f"--work-tree={tree}"]
        run(*in_tree, "add", "--all", cwd=tree)
        run(*in_tree, "commit", "--quiet", "--message", f"Release {version}", cwd=tree)
        if count == PACKED_RELEASES:
            run(*in_tree, "gc", "--quiet", cwd=tree)
    # The index holds the work tree's times and inode numbers. One that is read from the commit has zeros there.
    (target / ".git/index").unlink()
    run(*git, "read-tree", "HEAD", cwd=target)


def order_row(number: int, generator: random.Random) -> str:
    first = generator.choice(["Ada", "Ben", "Chloe", "Dev", "Elif", "Femi", "Greta", "Hugo", "Ines", "Jun", "Kofi", "Lena"])
    last = generator.choice(["Adams", "Bauer", "Costa", "Dubois", "Evans", "Fischer", "Garcia", "Haddad", "Ito", "Jones"])
    city = generator.choice(["Accra", "Berlin", "Lisbon", "Lyon", "Osaka", "Pune", "Quito", "Toronto"])
    status = generator.choices(["delivered", "shipped", "paid", "refunded"], weights=[80, 10, 7, 3])[0]
    token = uuid.UUID(int=generator.getrandbits(128), version=4)
    placed = datetime(2024, 1, 1, tzinfo=UTC) + timedelta(seconds=number * 600 + generator.randrange(600))
    email = f"{first}.{last}{generator.randrange(100)}@example.com".lower()
    total = generator.lognormvariate(3.5, 1)
    return (
        f"INSERT INTO public.orders VALUES ({number}, '{token}', '{first} {last}', '{email}', '{city}', "
        f"{generator.randint(1, 5)}, {total:.2f}, 'EUR', '{status}', '{placed:%Y-%m-%d %H:%M:%S}+00', NULL);\n"
    )


def make_dumps(_sources: Sources, target: Path) -> None:
    schema = (
        "CREATE TABLE public.orders (id bigint PRIMARY KEY, token uuid, customer text, email text, city text,\n"
        "    items integer, total numeric(10,2), currency char(3), status text, placed timestamptz, note text);\n"
    )
    generator = random.Random(1)
    rows = [order_row(number, generator) for number in range(DUMP_ROWS)]
    for day in range(1, DUMPS + 1):
        (target / f"orders-{day}.sql").write_text(schema + "".join(rows))
        for number in generator.sample(range(DUMP_ROWS), ROWS_CHANGED_PER_DUMP):
            rows[number] = order_row(number, generator)


def make_fp32(sources: Sources, target: Path) -> None:
    client = sources.scratch / "client"
    pip("install", "--target", client, "huggingface_hub")
    fetch = "import sys, huggingface_hub as hub; print(hub.hf_hub_download(*sys.argv[1:3], cache_dir=sys.argv[3]))"
    fetched = run("env", f"PYTHONPATH={client}", sys.executable, "-c", fetch, MODEL, WEIGHTS, sources.scratch / "models")
    shutil.copyfile(fetched.strip(), target / WEIGHTS)


def round_to_bf16(floats: bytes) -> bytes:
    """Rounds finite values to the nearest, ties to even. One long integer does for all of them at once."""
    values = int.from_bytes(floats, "little")
    ones = int.from_bytes(b"\1\0\0\0" * (len(floats) // 4), "little")
    rounded = values + ones * 0x7FFF + ((values >> 16) & ones)
    return memoryview(rounded.to_bytes(len(floats), "little")).cast("H")[1::2].tobytes()


def make_bf16(sources: Sources, target: Path) -> None:
    original = (make(sources, "fp32") / WEIGHTS).read_bytes()
    (header_size,) = struct.unpack_from("<Q", original)
    header, data = json.loads(original[8 : 8 + header_size]), original[8 + header_size :]
    tensors = [tensor for name, tensor in header.items() if name != "__metadata__"]
    cast = bytearray()
    for tensor in sorted(tensors, key=lambda tensor: tensor["data_offsets"]):
        start, end = tensor["data_offsets"]
        values = data[start:end]
        if tensor["dtype"] == "F32":
            tensor["dtype"] = "BF16"
            values = round_to_bf16(values)
        tensor["data_offsets"] = [len(cast), len(cast) + len(values)]
        cast += values
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    (target / WEIGHTS).write_bytes(struct.pack("<Q", len(text)) + text + cast)


def make_source(sources: Sources, target: Path) -> None:
    archive = SOURCE if SOURCE.exists() else sources.debian(SOURCE_TOP) / SOURCE.relative_to("/")
    run("tar", "-xf", archive, "-C", target, "--strip-components=1", *(f"{SOURCE_TOP}/{name}" for name in TREE_FOLDERS))
    run("find", target, "-type", "l", "-delete")


MAKERS: dict[str, Callable[[Sources, Path], None]] = {
    "jpeg": make_jpeg,
    "progressive": make_progressive,
    "zip": make_zip,
    "gzip": make_gzip,
    "pdf": make_pdf,
    "office": make_office,
    "png": make_png,
    "git": make_git,
    "releases": make_releases,
    "dumps": make_dumps,
    "fp32": make_fp32,
    "bf16": make_bf16,
    "source": make_source,
}


def make(sources: Sources, name: str) -> Path:
    """A set gets its name only once it is whole, so a run that was stopped leaves nothing to be mistaken for one."""
    folder = sources.sets / name
    if not folder.exists():
        unfinished = sources.scratch / f"set-{name}"
        unfinished.mkdir()
        MAKERS[name](sources, unfinished)
        unfinished.rename(folder)
        print(f"made {folder}", file=sys.stderr, flush=True)
    return folder


def make_sets(directory: Path, names: list[str]) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=directory) as scratch:
        sources = Sources(Path(scratch), directory)
        for name in names:
            make(sources, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directory", type=Path)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"any of {', '.join(MAKERS)}; all by default")
    options = parser.parse_args()
    if unknown := set(options.sets) - set(MAKERS):
        parser.error(f"no set is called {unknown.pop()}; the sets are {', '.join(MAKERS)}")
    make_sets(options.directory.resolve(), options.sets or list(MAKERS))


if __name__ == "__main__":
    main()
