"""Commands that start from a saved model, against `detect --method flat` on the same photons.

A sky is a folder with photons.fits, exposure.fits and truth.ecsv. `model` is its saved fit.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.table import Table

from .bench import Bench, Row
from .timing import Cost


def flat(bench: Bench, sky: Path) -> Cost:
    caldb = ["--caldb", bench.data / "caldb"]
    return bench.write(f"{sky.name}-flat.fits", "detect", sky / "photons.fits", *caldb, "--method", "flat")


def _row(bench: Bench, sky: Path, model: Path, measure: str, command: str, *arguments: object) -> Row:
    files = ["--exposure", sky / "exposure.fits", "--caldb", bench.data / "caldb", "--model", model]
    cost = bench.write(f"{sky.name}-{command}.fits", command, sky / "photons.fits", *files, *arguments)
    ratio = cost.wall / flat(bench, sky).wall
    return Row(f"{sky.name}, saved model: {measure}", str(cost), f"{ratio:.2f}× flat's time")


def _brightest(sky: Path) -> list[str]:
    truth = Table.read(sky / "truth.ecsv")
    row = truth[np.argmax(truth["flux"])]
    return ["--target", f"{row['ra']:.4f},{row['dec']:.4f}"]


def one_curve(bench: Bench, sky: Path, model: Path) -> Iterator[Row]:
    """The weekly light curve of the brightest source."""
    yield _row(bench, sky, model, "one weekly light curve", "lightcurve", *_brightest(sky), "--bin", "7d")


def one_source(bench: Bench, sky: Path, model: Path) -> Iterator[Row]:
    """Its flux and its photons' weights."""
    for command in ("probe", "weights"):
        yield _row(bench, sky, model, f"`{command}`", command, *_brightest(sky))


def all_curves(bench: Bench, sky: Path, model: Path, catalog: Path) -> Iterator[Row]:
    """The weekly light curves of all the rows of the catalogue that came with the model."""
    measure = f"weekly light curves of {len(Table.read(catalog, 1)):,} sources"
    yield _row(bench, sky, model, measure, "lightcurve", "--positions", catalog, "--bin", "7d")


def flares(bench: Bench, sky: Path, model: Path) -> Iterator[Row]:
    yield _row(bench, sky, model, "`flares --window 7d`", "flares", "--window", "7d")
