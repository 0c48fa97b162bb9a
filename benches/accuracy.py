"""How near `detect` comes to the truth in two fields of the archive sky. Run `python -m benches.accuracy`."""

import os
import shlex
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
from astropy.table import Table, vstack

import fermifast

from .timing import time_process

DATA = Path(os.environ.get("FERMIFAST_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
# Each field's region, and the seeds that are pooled by default.
FIELDS = {"mrk421": ("circle(166,38,15)", (1, 2, 3)), "cygnus": ("circle(305,40,15)", (1,))}
SURVEY = ["--irf", "P8R3_SOURCE_V3", "--weeks", "730", "--uneven-sky", "1.3", "--emin", "100"]
SKY_FILES = {
    "--output": "photons.fits",
    "--exposure": "exposure.fits",
    "--truth": "truth.ecsv",
    "--dust-model": "dust.fits",
    "--true-background": "true.fits",
    "--old-catalog": "old.fits",
}
# The real data, by the option that takes it.
INPUTS = {
    "--sources": "catalogs/4fgl-dr4.fit.gz",
    "--templates": "catalogs/4fgl-dr4-templates",
    "--gas": "gas/planck-ebv-nside256.fits.gz",
    "--isotropic": "diffuse/iso_P8R3_SOURCE_V3_v1.txt",
    "--caldb": "caldb",
}

# A measure, its result and its aim.
Figure = tuple[str, str, str]


@dataclass(frozen=True)
class Run:
    """One way to search a field. Its figures come from the true point sources fitted above `min_ts`.

    `figures` takes the output of `paired`, and `column` ranks the worst rows.
    """

    field: str
    diffuse: str
    min_ts: float
    figures: Callable[[Table], Iterator[Figure]]
    column: str = "energy_flux"
    above_1gev: bool = False


def ratios(rows: Table, column: str) -> np.ndarray:
    return np.asarray(rows[column] / rows[f"true_{column}"])


def pulls(rows: Table, column: str) -> np.ndarray:
    return np.asarray((rows[column] - rows[f"true_{column}"]) / rows[f"{column}_err"])


def median_energy_flux(rows: Table) -> Iterator[Figure]:
    low, median, high = np.percentile(ratios(rows, "energy_flux"), [16, 50, 84])
    yield "Median energy flux over the truth", f"{median:.3f} (68% from {low:.2f} to {high:.2f})", "1 ± 0.05"


def within_two_errors(rows: Table) -> Iterator[Figure]:
    fraction = (abs(pulls(rows, "energy_flux")) < 2).mean()
    yield "Energy fluxes within two errors", f"{fraction:.1%}", "≥ 88%; with the dust model, 85%"


def spread(values: np.ndarray) -> str:
    finite = values[np.isfinite(values)]
    left_out = f" ({len(values) - len(finite)} have no error)" if len(finite) < len(values) else ""
    return f"{finite.mean():+.2f}, {finite.std():.2f}{left_out}"


def pull_spreads(rows: Table) -> Iterator[Figure]:
    straight = np.asarray(rows["true_spectrum"] == "pl")
    for column in ("energy_flux", "index"):
        values = pulls(rows, column)
        yield f"Pulls of `{column}`: mean, width", spread(values), "0 ± 0.25, 1 ± 0.2"
        for kind, part in (("true power laws", values[straight]), ("curved spectra", values[~straight])):
            if len(part) > 1:
                yield f"The same for the {len(part)} {kind}", spread(part), ""


def photon_flux_bias(rows: Table) -> Iterator[Figure]:
    bias, weights = ratios(rows, "flux") - 1, np.asarray(rows["true_flux"] / rows["flux_err"]) ** 2
    mean, error = np.average(bias, weights=weights), weights.sum() ** -0.5
    result = f"{mean:+.1%} ± {error:.1%} (median {np.median(bias):+.1%})"
    yield "Bias of the photon flux above 1 GeV, weighted by its errors", result, "0 ± 1.5%"


RUNS = {
    "mrk421-dust": Run("mrk421", "dust.fits", 100, pull_spreads),
    "mrk421-1gev": Run("mrk421", "dust.fits", 1000, photon_flux_bias, "flux", above_1gev=True),
    "cygnus-dust": Run("cygnus", "dust.fits", 1000, median_energy_flux),
    "cygnus-errors": Run("cygnus", "dust.fits", 100, within_two_errors),
    "cygnus-true": Run("cygnus", "true.fits", 100, within_two_errors),
}


def command(*arguments: object) -> None:
    words = list(map(str, arguments))
    click.echo(f"fermifast {shlex.join(words)}", err=True)
    click.echo(f"  took {time_process([sys.executable, '-m', 'fermifast', *words])}", err=True)


def options(folder: Path, files: dict[str, str], *names: str) -> list[object]:
    """The named options, or all, each followed by its file."""
    return [word for name in names or files for word in (name, folder / files[name])]


def make_sky(folder: Path, data: Path, field: str, seed: int) -> Path:
    """The folder of one sky, which is simulated unless all its files are there."""
    sky = folder / f"{field}-{seed}"
    if not all((sky / name).exists() for name in SKY_FILES.values()):
        sky.mkdir(parents=True, exist_ok=True)
        files = [*options(data, INPUTS), *options(sky, SKY_FILES)]
        command("simulate", "--region", FIELDS[field][0], "--seed", seed, *SURVEY, *files, "--overwrite")
    return sky


def detect(run: Run, sky: Path, data: Path, blind: bool, more: list[str], output: Path) -> None:
    models = ["--exposure", sky / "exposure.fits", "--diffuse", sky / run.diffuse]
    models += options(data, INPUTS, "--isotropic", "--caldb")
    if not blind:
        models += ["--known", sky / "old.fits", *options(data, INPUTS, "--templates")]
    cuts = ["--emin", "1GeV"] if run.above_1gev else []
    output.parent.mkdir(parents=True, exist_ok=True)
    command("detect", sky / "photons.fits", *models, *cuts, *more, "-o", output, "--overwrite")


def paired(found: Table, truth: Table, above_1gev: bool) -> Table:
    """The rows of a catalogue with their true values. `true_name` is empty for a row that has none.

    A row that bears a true source's name is that source. The rest are matched by position, one to one.
    """
    true_names = np.asarray(truth["name"], dtype=str)
    names = np.char.strip(np.asarray(found["name"], dtype=str)).astype(object)
    new, left = ~np.isin(names, true_names), ~np.isin(true_names, names)
    names[new] = ""
    if new.any() and left.any():
        names[new] = fermifast.compare(found[new], truth[left], quiet=True)["match_name"]
    row_of = {name: row for row, name in enumerate(true_names)}
    true = truth[np.array([row_of.get(name, 0) for name in names], dtype=int)]
    rows = Table({name: np.asarray(found[name], dtype=str) for name in ("name", "flags")})
    rows["ts"], rows["true_name"] = np.asarray(found["ts"]), names.astype(str)
    rows["true_shape"] = np.where(names == "", "", true["shape"])
    rows["true_spectrum"] = np.where(names == "", "", true["spectrum"])
    for column in ("flux", "energy_flux", "index"):
        rows[column], rows[f"{column}_err"] = np.asarray(found[column]), np.asarray(found[f"{column}_err"])
        # Above 1 GeV, the truth gives only the photon flux.
        values = true[column] if not above_1gev else true["flux_1gev"] if column == "flux" else np.nan
        rows[f"true_{column}"] = np.where(names == "", np.nan, values)
    return rows


def worst_rows(rows: Table, column: str, count: int) -> str:
    """Those whose `column` or index is the most errors from the truth. Rows with no flux error come first."""
    table = rows["seed", "name", "true_name", "true_spectrum", "ts", "flags"]
    table[f"{column}_ratio"], table["pull"] = ratios(rows, column), pulls(rows, column)
    table["index"], table["true_index"] = rows["index"], rows["true_index"]
    table["index_pull"] = pulls(rows, "index")
    for one in table.itercols():
        one.format = ".2f" if one.dtype.kind == "f" else None
    order = np.argsort(np.maximum(abs(table["pull"]), abs(np.nan_to_num(table["index_pull"]))))[::-1]
    return "\n".join(table[order[:count]].pformat(max_lines=-1, max_width=-1))


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("names", nargs=-1, type=click.Choice([*FIELDS, *RUNS]), metavar="[FIELDS or RUNS]...")
@click.option("--folder", type=Path, required=True, help="Keep the skies here, and use those that are.")
@click.option("--seed", "seeds", type=int, multiple=True, help="May be repeated. Default: 1 to 3; Cygnus, 1.")
@click.option("--data", type=Path, default=DATA, help="The real data of the tests.")
@click.option("--catalogs", type=Path, help="The folder for detect's outputs. Default: FOLDER/catalogs.")
@click.option("--blind", is_flag=True, help="Search without the old catalogue.")
@click.option("--detect-options", default="", metavar="TEXT", help="More options for detect.")
@click.option("--rescore", is_flag=True, help="Search only where there is no catalogue from an earlier run.")
@click.option("--worst", type=click.IntRange(0), default=0, help="List so many of each run's worst rows.")
@click.option("--skies-only", is_flag=True, help="Make the skies, and stop.")
def main(
    names: tuple[str, ...],
    folder: Path,
    seeds: tuple[int, ...],
    data: Path,
    catalogs: Path | None,
    blind: bool,
    detect_options: str,
    rescore: bool,
    worst: int,
    skies_only: bool,
) -> None:
    """Print the accuracy of fluxes and indices, pooled over the seeds. By default all four runs are made.

    \b
    mrk421-dust  pulls of energy flux and index above TS 100, with the dust model
    mrk421-1gev  the bias of photon fluxes above TS 1,000, from 1 GeV, with the dust model
    cygnus-dust  the median energy flux above TS 1,000, with the dust model
    cygnus-true  energy fluxes within two errors above TS 100, with the true background
    """
    if missing := [data / name for name in INPUTS.values() if not (data / name).exists()]:
        raise click.ClickException(f"the archive sky needs {missing[0]}")
    runs = {name: run for name, run in RUNS.items() if not names or {name, run.field} & set(names)}
    lines, lists = ["| Run | Measure | Result | Aim |\n|---|---|---|---|"], []
    for name, run in runs.items():
        skies = {seed: make_sky(folder, data, run.field, seed) for seed in seeds or FIELDS[run.field][1]}
        if skies_only:
            continue
        parts = []
        for seed, sky in skies.items():
            output = (catalogs or folder / "catalogs") / f"{name}-{seed}{'-blind' * blind}.fits"
            if not (rescore and output.exists()):
                detect(run, sky, data, blind, shlex.split(detect_options), output)
            found = Table.read(output, 1, mask_invalid=False, character_as_bytes=False)
            parts.append(paired(found, Table.read(sky / "truth.ecsv"), run.above_1gev))
            parts[-1]["seed"] = np.full(len(found), seed)
        rows = vstack(parts)
        rows = rows[rows["ts"] > run.min_ts]
        points, false = rows[rows["true_shape"] == "point"], rows[rows["true_name"] == ""]
        counts = f"{len(points)}, {len(rows) - len(points) - len(false)}, {len(false)}"
        figures = [(f"Rows above TS {run.min_ts:,}: true points, true extended, unmatched", counts, "")]
        figures += run.figures(points) if len(points) else []
        lines += [f"| {name} | {' | '.join(figure)} |" for figure in figures]
        if worst:
            lists.append(f"\n{name}: the worst point sources\n{worst_rows(points, run.column, worst)}")
            brightest = false[np.argsort(-false["ts"])[:worst]]
            lists += [
                f"Unmatched: {r['name']}, seed {r['seed']}, TS {r['ts']:.0f} {r['flags']}" for r in brightest
            ]
    if not skies_only:
        click.echo("\n".join(lines + lists))


if __name__ == "__main__":
    main(prog_name="python -m benches.accuracy")
