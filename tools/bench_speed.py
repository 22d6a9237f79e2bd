"""Times the workloads on each filesystem in turn."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import databases
import workloads as work
from bench_results import Results
from filesystems import Filesystem, fresh
from workloads import KIB, MIB, run

# So that a row of a few hundredths of a second can be timed.
WARM_REPEATS = 5


def read_small_files(fs: Filesystem, results: Results, inputs: Path, tree: Path) -> None:
    find = partial(run, "find", tree, "-size", "+1M")
    fs.make_cold()
    results.time("`find` with sizes, cold", fs, find)
    fs.make_cold()
    halves = (partial(work.grep, tree / "fs"), partial(work.grep, tree / "include"))
    results.time("two greps at once, cold", fs, lambda: work.at_once(*halves))
    fs.make_cold()
    results.time("`grep -r`, cold", fs, lambda: work.grep(tree))
    git = ("git", "-c", "core.checkStat=minimal", "-c", "core.trustctime=false", "-c", "core.fileMode=false")
    # The repository lies outside, so that only the tree's own lookups are timed.
    places = (f"--git-dir={inputs}/repository", f"--work-tree={tree}")
    status = partial(run, *git, *places, "--no-optional-locks", "status", "--short")
    for row, step in (("`grep -r`", partial(work.grep, tree)), ("`find` with sizes", find), ("`git status`", status)):
        step()
        results.time(f"{row}, warm", fs, *[step] * WARM_REPEATS)


def small_files(fs: Filesystem, results: Results, inputs: Path) -> None:
    tree, archive = fs.root / "tree", inputs / "small-tree.tar"
    work.read_file(archive)
    results.time("untar", fs, lambda: work.untar(tree, archive), fs.sync)
    read_small_files(fs, results, inputs, tree)
    results.time("`cp -a` within the mount", fs, lambda: run("cp", "-a", tree, fs.root / "copy"), fs.sync)
    run("rm", "-rf", fs.root / "copy")
    fs.make_cold()
    results.time("`rm -rf`, cold", fs, lambda: run("rm", "-rf", tree), fs.sync)
    fs.make_cold()
    work.read_tree(inputs / "repository")
    clone = partial(run, "git", "clone", "--no-hardlinks", inputs / "repository", fs.root / "clone")
    results.time("`git clone` of a local repository", fs, clone, fs.sync)
    results.time("open, append a line, close", fs, lambda: work.append_lines(fs.root / "log"))


def three_untars(fs: Filesystem, results: Results, inputs: Path) -> None:
    archive = inputs / "small-tree.tar"
    work.read_file(archive)
    untars = [partial(work.untar, fs.root / name, archive) for name in "abc"]
    results.time("three untars at once", fs, lambda: work.at_once(*untars), fs.sync)
    if fs.is_crimpfs:
        source, store = fs.host / "source", fs.host / "imported"
        work.untar(source, archive)
        # An earlier run had a store at this path on another disk, and import would refuse for that.
        run(fs.binary, "init", store)
        work.make_durable(fs.host)
        results.time("`crimpfs import`, beside untar", fs, lambda: run(fs.binary, "import", source, store))


def big_file(fs: Filesystem, results: Results, inputs: Path) -> None:
    big, file, before = work.load(inputs / "big"), fs.root / "big", fs.used_bytes()
    results.time("write the big file", fs, lambda: work.write_file(file, big, MIB))
    results.megabytes["big file", fs.name] = (fs.used_bytes() - before) / 1e6
    fs.make_cold()
    results.time("read the big file, cold", fs, lambda: work.read_file(file))
    results.time("read the big file, warm", fs, *[partial(work.read_file, file)] * WARM_REPEATS)
    fs.make_cold()
    results.time("random 4 KiB reads, cold", fs, lambda: work.read_randomly(file))
    fs.make_cold()
    results.time("random 4 KiB writes", fs, lambda: work.write_randomly(file, big))
    fs.make_cold()
    results.time("appends with `fsync`", fs, lambda: work.append_with_fsync(fs.root / "log", big))


def further_big_files(fs: Filesystem, results: Results, inputs: Path) -> None:
    big, noise = work.load(inputs / "big"), memoryview(os.urandom(512 * MIB))
    results.time("write the big file in 4 KiB calls", fs, lambda: work.write_file(fs.root / "big", big, 4 * KIB))
    before = fs.used_bytes()
    results.time("write 512 MiB of random bytes", fs, lambda: work.write_file(fs.root / "noise", noise, MIB))
    results.megabytes["random bytes", fs.name] = (fs.used_bytes() - before) / 1e6


def sqlite_and_postgres(fs: Filesystem, results: Results, _: Path) -> None:
    results.time("SQLite in WAL mode, indexed inserts", fs, lambda: databases.insert_into_sqlite(fs.root / "sqlite"))
    with databases.postgres(fs.root / "postgres") as pgbench:
        results.time("pgbench", fs, pgbench)


def size_of_source_tree(fs: Filesystem, results: Results, inputs: Path) -> None:
    before = fs.used_bytes()
    work.untar(fs.root / "tree", inputs / "tree.tar")
    fs.make_cold()
    results.megabytes["source tree", fs.name] = (fs.used_bytes() - before) / 1e6


# Each group gets a fresh filesystem, so that none finds its content stored already.
PARTS: dict[str, list[Callable[[Filesystem, Results, Path], None]]] = {
    "files": [small_files, three_untars],
    "bulk": [big_file, further_big_files],
    "databases": [sqlite_and_postgres],
    "size": [size_of_source_tree],
}


def measure(names: list[str], parts: list[str], runs: int, inputs: Path, binary: Path) -> Results:
    results = Results()
    for turn in range(runs):
        first = turn % len(names)
        for group in [group for part in parts if part != "size" or turn == 0 for group in PARTS[part]]:
            # Each run starts with another filesystem.
            for name in names[first:] + names[:first]:
                with fresh(name, inputs / name, binary) as fs:
                    group(fs, results, inputs)
                results.peak_bytes = max(results.peak_bytes, fs.peak_bytes)
    return results
