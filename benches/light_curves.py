"""Light curves of and beside a simulated flare, from 100 MeV. Run `python -m benches.light_curves`."""

from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.table import Table

import fermifast
from fermifast.simulation.survey import START_MET_S

from .accuracy import DATA

WEEK, WEEKS, FLARE_WEEK = 7 * 86400.0, 26, 10
STEADY_INDEX, BRIGHTENING = 2.3, 100
# The steady fluxes of the target and of its neighbour 1° away, from 100 MeV; and the index of the flare.
CASES = [(1e-7, 1e-7, 2.3), (1e-7, 1e-7, 1.8), (2e-8, 3e-7, 2.3), (3e-7, 2e-8, 1.8)]


def curves(data: Path, seed: int, target: float, neighbour: float, index: float) -> tuple[Table, Table]:
    """The target's weekly light curve, and the neighbour's with a free index."""
    known = Table({"name": ["target", "neighbour"], "ra": [150.0, 150.0], "dec": [40.0, 41.0]})
    known["flux"], known["index"] = [target, neighbour], STEADY_INDEX
    start = START_MET_S + FLARE_WEEK * WEEK
    sources = Table(known)
    sources["tstart"] = sources["tstop"] = np.nan
    sources.add_row(("flare", 150.0, 41.0, (BRIGHTENING - 1) * neighbour, index, start, start + WEEK))
    common: dict[str, Any] = {"caldb": data / "caldb", "quiet": True}
    field: dict[str, Any] = {
        "irf": "P8R3_SOURCE_V3",
        "emin": 100,
        "region": "circle(150,40,12)",
        "uneven": 1.5,
    }
    sky = fermifast.simulate(sources=sources, weeks=WEEKS, seed=seed, **field, **common)
    options: dict[str, Any] = {"known": known, "exposure": sky.exposure, "bin": "7d", **common}
    return (
        fermifast.lightcurve(sky.photons, target="target", **options),
        fermifast.lightcurve(sky.photons, target="neighbour", free_index=True, **options),
    )


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--skies", type=click.IntRange(2), default=10, help="The skies of each case.")
@click.option("--seed", type=int, default=1, help="The first.")
@click.option("--data", type=Path, default=DATA, help="The real data of the tests.")
def main(skies: int, seed: int, data: Path) -> None:
    """Print what a neighbour that is 100 times brighter for one week of 26 does to a steady target."""
    click.echo(
        "| Target, neighbour | Flare's index | Least `variability_p` | Target's flux then, over the truth "
        "| `bin_index` | Flare's flux over the truth |\n|---|---|---|---|---|---|"
    )
    for target, neighbour, index in CASES:
        pairs = [curves(data, one, target, neighbour, index) for one in range(seed, seed + skies)]
        least = min(steady["variability_p"][0] for steady, _ in pairs)
        own, theirs = (
            Table(rows=[pair[k][FLARE_WEEK] for pair in pairs], names=pairs[0][k].colnames) for k in (0, 1)
        )
        ratios = theirs["flux"] / (BRIGHTENING * neighbour)
        spreads = [
            f"{np.mean(values):.2f} ± {np.std(values):.2f}"
            for values in (own["flux"] / target, theirs["bin_index"], ratios)
        ]
        click.echo(f"| {target:g}, {neighbour:g} | {index} | {least:.2g} | {' | '.join(spreads)} |")


if __name__ == "__main__":
    main(prog_name="python -m benches.light_curves")
