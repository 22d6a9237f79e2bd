#!/usr/bin/env python3
"""Measure every codec with `crimpfs analyze`, and rewrite the table and the plot of docs/codecs.md."""

import argparse
import json
import math
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parent.parent / "docs"
BEGIN, END = "<!-- begin measured -->\n", "<!-- end measured -->\n"
# Settings that a profile uses, beside each codec's defaults.
VARIANTS = {"zstd": ["zstd:level=19"]}
WIDTH, HEIGHT = 920, 620
LEFT, RIGHT, TOP, BOTTOM = 56, 860, 20, 570

Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class Result:
    """One codec over all the files."""

    codec: str
    about: str
    is_filter: bool
    bits_per_byte: float
    encode_mb_s: float
    decode_mb_s: float


def run_json(*command: str | Path) -> Any:
    return json.loads(
        subprocess.run([*command, "--json"], check=True, stdout=subprocess.PIPE).stdout
    )


def best_speed(runs: Sequence[Any], key: str) -> float:
    """All the bytes over all the time, in the fastest run."""
    total = sum(row["original_bytes"] for row in runs[0])
    times = [sum(row["original_bytes"] / row[key] for row in rows) for rows in runs]
    return float(total / min(times))


def measure(crimpfs: str, files: Sequence[Path], runs: int) -> Iterator[Result]:
    for codec in run_json(crimpfs, "codecs"):
        for spec in [codec["name"], *VARIANTS.get(codec["name"], [])]:
            rows = [
                run_json(crimpfs, "analyze", *files, "--codec", spec)
                for _ in range(runs)
            ]
            yield Result(
                codec=spec,
                about=codec["about"]
                if spec == codec["name"]
                else "As the `small` profile uses it",
                is_filter=codec["role"] == "filter",
                bits_per_byte=statistics.mean(row["bits_per_byte"] for row in rows[0]),
                encode_mb_s=best_speed(rows, "encode_mb_s"),
                decode_mb_s=best_speed(rows, "decode_mb_s"),
            )


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def zpaq_mb_s(files: Sequence[Path]) -> float:
    """Each file goes into an archive of its own, as each is a chunk of its own for the codecs."""
    began = children_seconds()
    with tempfile.TemporaryDirectory() as scratch:
        for index, file in enumerate(files):
            command = [
                "zpaq",
                "add",
                f"{scratch}/{index}.zpaq",
                str(file),
                "-m5",
                "-t1",
            ]
            subprocess.run(command, check=True, capture_output=True)
    return (
        sum(file.stat().st_size for file in files) / 1e6 / (children_seconds() - began)
    )


def speed(mb_s: float) -> str:
    rounded = float(f"{mb_s:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def processor() -> str:
    lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines()
    names = (
        line.partition(":")[2].strip()
        for line in lines
        if line.startswith("model name")
    )
    return next(names, "an unnamed processor")


def table(results: Sequence[Result]) -> Iterator[str]:
    yield "| Codec | Bits per byte | Encode, MB/s | Decode, MB/s | Use |"
    yield "|---|--:|--:|--:|---|"
    for it in sorted(results, key=lambda it: (it.is_filter, it.bits_per_byte)):
        name = f"`{it.codec}`" + (" (filter)" if it.is_filter else "")
        speeds = f"{speed(it.encode_mb_s)} | {speed(it.decode_mb_s)}"
        yield f"| {name} | {it.bits_per_byte:.3f} | {speeds} | {it.about} |"


def overlap(a: Box, b: Box) -> float:
    width, height = min(a[2], b[2]) - max(a[0], b[0]), min(a[3], b[3]) - max(a[1], b[1])
    return max(width, 0) * max(height, 0)


def place_label(text: str, x: float, y: float, taken: Sequence[Box]) -> Box:
    """The place beside a point that covers least of what is already drawn."""
    width = 6.6 * len(text)
    right, left, middle = x + 6, x - 6 - width, x - width / 2
    corners = [(right, y - 6), (left, y - 6), (middle, y - 18), (middle, y + 6)]
    corners += [(side, y + shift) for side in (right, left) for shift in (-15, 3)]
    boxes = [(x0, y0, x0 + width, y0 + 12) for x0, y0 in corners]
    return min(boxes, key=lambda box: sum(overlap(box, other) for other in taken))


def plot(results: Sequence[Result]) -> Iterator[str]:
    shown = [it for it in results if not it.is_filter and it.codec != "store"]
    slowest = math.floor(math.log10(min(it.encode_mb_s for it in shown)))
    fastest = math.floor(math.log10(max(it.encode_mb_s for it in shown))) + 1
    least = math.floor(2 * min(it.bits_per_byte for it in shown))
    most = math.floor(2 * max(it.bits_per_byte for it in shown)) + 1

    def x_of(mb_s: float) -> float:
        return LEFT + (RIGHT - LEFT) * (math.log10(mb_s) - slowest) / (
            fastest - slowest
        )

    def y_of(bits: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * (2 * bits - least) / (most - least)

    def text(x: float, y: float, words: str, anchor: str = "middle") -> str:
        return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{words}</text>'

    def is_beaten(it: Result) -> bool:
        return any(
            other.bits_per_byte < it.bits_per_byte
            and other.encode_mb_s > it.encode_mb_s
            for other in shown
        )

    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}"'
        ' font-family="sans-serif" font-size="12" fill="#222">'
    )
    yield f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>'
    for mb_s in (10.0**power for power in range(slowest, fastest + 1)):
        yield f'<path d="M{x_of(mb_s):.0f} {TOP}V{BOTTOM}" stroke="#e4e4e4"/>'
        yield text(x_of(mb_s), BOTTOM + 18, f"{mb_s:g}")
    for bits in (half / 2 for half in range(least, most + 1)):
        yield f'<path d="M{LEFT} {y_of(bits):.0f}H{RIGHT}" stroke="#e4e4e4"/>'
        yield text(LEFT - 8, y_of(bits) + 4, f"{bits:.1f}", "end")
    yield text((LEFT + RIGHT) / 2, HEIGHT - 10, "Encoding speed, MB/s")
    yield f'<g transform="rotate(-90)">{text(-(TOP + BOTTOM) / 2, 16, "Bits per byte")}</g>'
    points = {it: (x_of(it.encode_mb_s), y_of(it.bits_per_byte)) for it in shown}
    front = sorted(point for it, point in points.items() if not is_beaten(it))
    line = " ".join(f"{x:.0f},{y:.0f}" for x, y in front)
    yield f'<polyline points="{line}" fill="none" stroke="#9cc0e7"/>'
    taken = [(x - 4, y - 4, x + 4, y + 4) for x, y in points.values()]
    for it, (x, y) in points.items():
        taken.append(place_label(it.codec, x, y, taken))
        yield f'<circle cx="{x:.0f}" cy="{y:.0f}" r="3.5" fill="{"#888" if is_beaten(it) else "#1560bd"}"/>'
        yield text((taken[-1][0] + taken[-1][2]) / 2, taken[-1][3] - 2, it.codec)
    yield "</svg>"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "corpus", type=Path, help="a directory with the files of the Calgary corpus"
    )
    parser.add_argument("--crimpfs", default="crimpfs", help="the binary to measure")
    parser.add_argument(
        "--runs", type=int, default=3, help="speeds are the best of this many runs"
    )
    args = parser.parse_args()
    files = sorted(
        path
        for path in args.corpus.resolve().iterdir()
        if path.is_file() and path.stat().st_size
    )
    if not files or args.runs < 1:
        parser.error("there must be at least one file and one run")
    page = DOCS / "codecs.md"
    before, _, rest = page.read_text(encoding="utf-8").partition(BEGIN)
    _, end, after = rest.partition(END)
    if not end:
        sys.exit(f"{page} lacks the lines {BEGIN.strip()} and {END.strip()}")

    results = list(measure(args.crimpfs, files, args.runs))
    runs = "in one run" if args.runs == 1 else f"as the best of {args.runs} runs"
    notes = [f"Measured on {len(files)} files, on one core of {processor()}, {runs}."]
    if shutil.which("zpaq"):
        zpaq = max(zpaq_mb_s(files) for _ in range(args.runs))
        ratio = next(it.encode_mb_s for it in results if it.codec == "cm") / zpaq
        notes.append(
            f"`cm` encodes {ratio:.1f} times as fast as `zpaq -m5`, which ran at {speed(zpaq)} MB/s."
        )
    else:
        print("zpaq is not installed, so cm is not compared with it", file=sys.stderr)
    measured = "\n".join([*table(results), "", *notes, ""])
    page.write_text(before + BEGIN + measured + END + after, encoding="utf-8")
    (DOCS / "codecs.svg").write_text("\n".join([*plot(results), ""]), encoding="utf-8")
    print(*notes, sep="\n")


if __name__ == "__main__":
    try:
        main()
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"plot_codecs: {error}")
