"""`flares --baseline model` on simulated weeks of the whole sky. Run `python -m benches.watch`."""

import sys
from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.table import Table

import fermifast
from fermifast.sky.frames import galactic_to_icrs, separation

from .accuracy import DATA, INPUTS, options
from .timing import Cost, time_process

SURVEY: dict[str, Any] = {
    "irf": "P8R3_SOURCE_V3",
    "uneven_sky": 1.3,
    "emin": 100,
    "overwrite": True,
    "quiet": True,
}
FLARES, FLARE_PHOTONS, FLARE_INDEX, LEAST_LATITUDE_DEG = 20, 50, 2.0, 20.0
# A row finds a flare within this many degrees, or twice its own error radius.
MATCH_DEG = 0.5


def make_weeks(folder: Path, data: Path, count: int, seed: int) -> list[Path]:
    """Weeks of the archive sky, in which every source has its flux of 4FGL-DR4. They share exposure.fits.

    The dust model, dust.fits, takes 0.5 GB.
    """
    inputs: dict[str, Any] = {name.removeprefix("--"): data / path for name, path in INPUTS.items()}
    weeks = [folder / f"week-{seed}-{number}.fits" for number in range(count)]
    # Each is a first week, as the exposure is, with its own photons and its own errors of the gas.
    for number, week in enumerate(weeks):
        shared: dict[str, Any] = {"exposure": folder / "exposure.fits", "dust_model": folder / "dust.fits"}
        missing = {name: path for name, path in shared.items() if not path.exists()}
        if missing or not week.exists():
            fermifast.simulate(weeks=1, seed=1000 * seed + number, output=week, **missing, **inputs, **SURVEY)
    return weeks


def make_flares(folder: Path, data: Path, seed: int) -> tuple[Path, Table]:
    """The photons of flares that fill the first week, and their positions."""
    rng = np.random.default_rng(seed)
    sines = rng.uniform(np.sin(np.radians(LEAST_LATITUDE_DEG)), 1, FLARES) * rng.choice([-1, 1], FLARES)
    ra, dec = galactic_to_icrs(rng.uniform(0, 360, FLARES), np.degrees(np.arcsin(sines)))
    truth = Table(
        {"ra": ra, "dec": dec, "n_photons": [FLARE_PHOTONS] * FLARES, "index": [FLARE_INDEX] * FLARES}
    )
    path, caldb = folder / f"flares-{seed}.fits", data / INPUTS["--caldb"]
    fermifast.simulate(
        weeks=1, sources=truth, background="none", caldb=caldb, seed=seed, output=path, **SURVEY
    )
    return path, truth


def watch(folder: Path, data: Path, diffuse: bool, *photons: Path) -> tuple[Table, Cost]:
    output = folder / "found.fits"
    words = ["flares", *photons, "--baseline", "model", "--known", data / INPUTS["--sources"]]
    words += [*options(data, INPUTS, "--templates", "--caldb"), "--exposure", folder / "exposure.fits"]
    modelled = ["--diffuse", folder / "dust.fits", *options(data, INPUTS, "--isotropic")]
    words += modelled if diffuse else ["--diffuse", "none"]
    cost = time_process([sys.executable, "-m", "fermifast", *map(str, [*words, "-o", output, "--overwrite"])])
    return Table.read(output, 1, mask_invalid=False, character_as_bytes=False), cost


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--folder", type=Path, required=True, help="Keep the weeks here, and use those that are.")
@click.option("--weeks", "count", type=click.IntRange(1), default=20, help="The weeks with no flare.")
@click.option("--seed", type=int, default=1)
@click.option("--diffuse/--no-diffuse", default=True, help="Whether to give the dust model.")
@click.option("--data", type=Path, default=DATA, help="The real data of the tests.")
def main(folder: Path, count: int, seed: int, diffuse: bool, data: Path) -> None:
    """Print the added flares that are found in one week, and the weeks with no flare that give a row."""
    folder.mkdir(parents=True, exist_ok=True)
    weeks, (added, truth) = make_weeks(folder, data, count, seed), make_flares(folder, data, seed)
    rows, cost = watch(folder, data, diffuse, weeks[0], added)
    apart = separation(
        np.asarray(truth["ra"])[:, None], np.asarray(truth["dec"])[:, None], rows["ra"], rows["dec"]
    )
    is_near = apart < np.fmax(MATCH_DEG, 2 * np.asarray(rows["r95"]))
    click.echo(f"One week with {FLARES} flares of {FLARE_PHOTONS} photons: {cost}")
    click.echo(f"Found: {is_near.any(axis=1).sum()}; other rows: {(~is_near.any(axis=0)).sum()}")
    alarms = 0
    for week in weeks:
        rows, _ = watch(folder, data, diffuse, week)
        alarms += len(rows) > 0
        for row in rows:
            click.echo(f"{week.name}: {row['name']} at b = {row['glat']:.1f}, p_global {row['p_global']:.2g}")
    click.echo(f"Weeks with no flare that give a row: {alarms} of {len(weeks)}")


if __name__ == "__main__":
    main(prog_name="python -m benches.watch")
