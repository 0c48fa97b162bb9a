"""Run the benchmarks and print their table in Markdown."""

import os
import platform
import re
import tempfile
from pathlib import Path
from typing import Any

import click

from fermifast import __version__, _core
from fermifast.runtime import thread_count

from . import archive, commands, kernels, peer
from .bench import SIZES, Bench

PARTS = {
    "scan": kernels.scan,
    "tree": kernels.tree,
    "kiddo": kernels.kiddo,
    "detect": commands.detect,
    "time": commands.time_slices,
    "repeats": commands.repeats,
    "start": commands.start_up,
    "large": commands.large,
    "gammapy": peer.ts_map,
    "archive": archive.archive,
    "fields": archive.fields,
    "archive-time": archive.in_time,
    "null": archive.false_rows,
    "mission": archive.mission,
}
ON_REQUEST = ("large", "gammapy", "archive", "fields", "archive-time", "null", "mission")
_DATA = Path(os.environ.get("FERMIFAST_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def processor() -> str:
    listing = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return name[1] if name else platform.machine()


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("parts", nargs=-1, type=click.Choice([*PARTS, "all"]), metavar="[PARTS]...")
@click.option("--size", type=click.Choice(list(SIZES)), default="full", help="small is a quick trial.")
@click.option("--folder", type=Path, help="Keep the simulated skies here, and use those that are.")
@click.option("--data", type=Path, default=_DATA, help="The real data of the tests.")
@click.option("--tries", type=click.IntRange(1), default=3, help="The best of so many counts. Default: 3.")
@click.option("--seed", type=int, default=1, help="Of the simulated skies. Default: 1.")
@click.option("--baseline", "baseline_script", type=Path, help="A script that prints its own ns per pair.")
@click.option("--gammapy-python", help="The Python that has gammapy. Default: this one.")
def main(parts: tuple[str, ...], size: str, folder: Path | None, **options: Any) -> None:
    """Print the table of docs/performance.md. Without PARTS, those of the first group run.

    \b
    scan     every statistic at every pixel, against scipy and numpy, on 1 and 2 threads
    tree     the tree's size and building time, against scipy's cKDTree
    kiddo    building and querying in Rust, against kiddo (needs cargo)
    detect   `index`, and `detect` with both methods, from process start to exit
    time     `flares` and `lightcurve`
    repeats  `inject` and `bootstrap`
    start    `--help`, `demo`, and `detect` on small real fields

    \b
    large    90 million photons above 100 MeV in 208 files (needs 15 GB of disk)
    gammapy  gammapy's TS map of the Galactic centre (needs gammapy and the real data)

    \b
    These need the real data, from which they simulate fourteen years:
    archive       `detect` on the whole sky above 1 GeV, blind and with known sources
    fields        `detect`, and the commands that take a saved model, in two fields from 100 MeV
    archive-time  `lightcurve` and `flares` on the whole sky, with a saved model
    null          `null` against the false rows of a sky with no sources
    mission       `detect` on the whole sky from 100 MeV (needs 25 GB of disk)
    """
    chosen = list(PARTS) if "all" in parts else parts or [part for part in PARTS if part not in ON_REQUEST]
    click.echo(
        f"fermifast {__version__}, Python {platform.python_version()}, {platform.system()}, {processor()}, "
        f"{thread_count()} cores, {_core.simd_level()}; {size} size, best of {options['tries']}\n\n"
        "| Part | Measure | Result | Comparison |\n|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory(prefix="fermifast-bench-") as scratch:
        bench = Bench(SIZES[size], (folder or Path(scratch)).resolve(), Path(scratch), **options)
        for part in chosen:
            for row in PARTS[part](bench):
                click.echo(f"| {part} | {row.measure} | {row.result} | {row.comparison} |")


main(prog_name="python -m benches")
