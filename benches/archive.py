"""The skies of fourteen years: how quick `detect` is on them, what it finds, and what `null` says of that."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.table import Table

import fermifast

from . import saved_model
from .accuracy import INPUTS, SKY_FILES, make_sky, options
from .bench import Bench, Row
from .commands import MATCH_RADIUS_DEG
from .saved_model import flat

WEEKS = 730
NULL_SKIES = 1
# Latitudes in degrees: of the plane's edge, and of the sky that has next to no gas.
PLANE, HIGH = 10, 30


def _whole_sky(bench: Bench, name: str, *arguments: object, output: str = "photons.fits") -> Path:
    """The folder of a simulated sky. `arguments` override those of the archive sky."""
    sky = bench.folder / f"{name}-{bench.seed}"
    if not (sky / output).exists():
        sky.mkdir(parents=True, exist_ok=True)
        survey = ["--irf", "P8R3_SOURCE_V3", "--weeks", WEEKS, "--uneven-sky", 1.3, "--seed", bench.seed]
        files = options(bench.data, INPUTS) + options(sky, SKY_FILES, "--exposure", "--truth", "--dust-model")
        bench.command("simulate", *survey, *files, *arguments, "-o", sky / output, "--overwrite", tries=1)
    return sky


def _archive(bench: Bench) -> Path:
    return _whole_sky(bench, "archive", "--old-catalog", bench.folder / f"archive-{bench.seed}" / "old.fits")


def _dust(bench: Bench, sky: Path) -> list[object]:
    files = options(bench.data, INPUTS, "--isotropic", "--caldb")
    return ["--exposure", sky / "exposure.fits", "--diffuse", sky / "dust.fits", *files]


def _blind(bench: Bench, sky: Path) -> list[object]:
    return ["--exposure", sky / "exposure.fits", "--diffuse", "none", *options(bench.data, INPUTS, "--caldb")]


def _known(bench: Bench, sky: Path) -> list[object]:
    return [*_dust(bench, sky), "--known", sky / "old.fits", *options(bench.data, INPUTS, "--templates")]


def _has(rows: Table, flag: str) -> np.ndarray:
    return np.asarray(np.char.find(np.ma.filled(rows["flags"], "").astype(str), flag) >= 0)


def _score(catalog: Path, sky: Path) -> str:
    rows = fermifast.compare(catalog, sky / "truth.ecsv", radius=MATCH_RADIUS_DEG, quiet=True)
    is_true, is_clump, is_new = np.asarray(rows["matched"]), _has(rows, "clump"), _has(rows, "new")
    groups = {"true": is_true, "clean": is_true[~is_clump & ~_has(rows, "extended")], "new": is_true[is_new]}
    counts = [f"{part.sum():,} {name} at {part.mean():.1%}" for name, part in groups.items() if len(part)]
    flagged = is_clump[is_true & (abs(rows["glat"]) > HIGH)]
    return "; ".join([*counts, f"{flagged.sum()} of {len(flagged):,} above {HIGH}° are `clump`"])


def _deep(bench: Bench, sky: Path, kind: str, arguments: list[object]) -> Row:
    output = f"{sky.name}-{kind}.fits"
    cost = bench.write(output, "detect", sky / "photons.fits", *arguments)
    ratio = f"{cost.wall / flat(bench, sky).wall:.2f}× flat's time"
    return Row(f"{sky.name}: `detect`, {kind}", str(cost), f"{ratio}; {_score(bench.scratch / output, sky)}")


def _model(bench: Bench, sky: Path) -> tuple[Path, Path]:
    """The saved fit with the dust model and the old catalogue, and its catalogue."""
    model, catalog = bench.scratch / f"{sky.name}.sky", f"{sky.name}-saved.fits"
    bench.write(catalog, "detect", sky / "photons.fits", *_known(bench, sky), "--save-model", model, tries=1)
    return model, bench.scratch / catalog


def archive(bench: Bench) -> Iterator[Row]:
    sky = _archive(bench)
    yield Row(f"{sky.name}: `detect --method flat`", str(flat(bench, sky)))
    yield _deep(bench, sky, "blind", _blind(bench, sky))
    yield _deep(bench, sky, "known", _known(bench, sky))
    costs = [
        bench.write(f"{one.name}-blind.fits", "detect", one / "photons.fits", *_blind(bench, one))
        for one in (sky, _whole_sky(bench, "tenth", "--weeks", WEEKS // 10))
    ]
    yield Row(
        "`detect`, blind, 1.4 years", str(costs[1]), f"14 take {costs[0].wall / costs[1].wall:.1f}× as long"
    )


def in_time(bench: Bench) -> Iterator[Row]:
    sky = _archive(bench)
    model, catalog = _model(bench, sky)
    yield from saved_model.all_curves(bench, sky, model, catalog)
    yield from saved_model.flares(bench, sky, model)


def fields(bench: Bench) -> Iterator[Row]:
    for name in ("mrk421", "cygnus"):
        sky = make_sky(bench.folder, bench.data, name, bench.seed)
        yield Row(f"{sky.name}: `detect --method flat`", str(flat(bench, sky)))
        yield _deep(bench, sky, "blind", _blind(bench, sky))
        yield _deep(bench, sky, "known", _known(bench, sky))
        model, _ = _model(bench, sky)
        yield from saved_model.one_curve(bench, sky, model)
        if name == "mrk421":
            yield from saved_model.one_source(bench, sky, model)
            yield from saved_model.flares(bench, sky, model)


def mission(bench: Bench) -> Iterator[Row]:
    sky = _whole_sky(bench, "mission", "--emin", 100, "--weekly", output="weeks")
    cost = bench.write("mission.fits", "detect", sky / "weeks", *_blind(bench, sky), tries=1)
    ratio = f"{cost.wall / flat(bench, _archive(bench)).wall:.1f}× the archive sky's flat"
    yield Row(
        "`detect`, blind, from 100 MeV", str(cost), f"{ratio}; {_score(bench.scratch / 'mission.fits', sky)}"
    )


def false_rows(bench: Bench) -> Iterator[Row]:
    """The rows of a sky with no sources, against what `null` predicts of them."""
    sky = _whole_sky(bench, "empty", "--sources", "none")
    for kind, arguments in (("dust model", _dust(bench, sky)), ("blind", _blind(bench, sky))):
        found, peaks = bench.scratch / f"empty {kind}.fits", bench.scratch / f"peaks {kind}.fits"
        bench.write(found.name, "detect", sky / "photons.fits", *arguments, tries=1)
        skies = ["--skies", NULL_SKIES, "--min-ts", 25, "--peaks", peaks]
        bench.write("null.fits", "null", sky / "photons.fits", *arguments, *skies, tries=1)
        seen, predicted = (np.abs(np.asarray(Table.read(path, 1)["glat"])) < PLANE for path in (found, peaks))
        for side, word in ((True, "below"), (False, "above")):
            result = f"{(seen == side).sum()} false rows"
            yield Row(
                f"{kind}, {word} {PLANE}°", result, f"`null`: {(predicted == side).sum() / NULL_SKIES:g}"
            )
