"""`fermifast flares`"""

from typing import Any

import click

from . import options
from .printing import print_table

COLUMNS = {
    "name": "s",
    "association": "s",
    "ra": ".4f",
    "dec": ".4f",
    "r95": ".3f",
    "tstart": ".1f",
    "tstop": ".1f",
    "ts": ".1f",
    "p_global": ".2g",
    "n_source": ".1f",
    "index": ".2f",
    "flux": ".3g",
    "flux_ratio": ".1f",
    "steady_name": "s",
    "flags": "s",
}


@click.command("flares")
@options.photons
@options.output("One row for each flare: .fits, .ecsv, .csv, .vot or .reg.")
@click.option("--window", metavar="T[,T...]", help="Length of the slices, or several: 1000s,1d,7d,30d.")
@click.option("--intervals", metavar="FILE", help="Slices of your own: a table of tstart and tstop.")
@click.option(
    "--baseline",
    type=click.Choice(["mean", "model"]),
    help="Compare with these photons' mean (the default), or with the fluxes of --known or --model.",
)
@click.option("--max-p", type=float, help="List flares with a lower p_global. Default: 0.05.")
@click.option("--nside", type=int, help="The HEALPix grid. Default: to suit the PSF.")
@click.option("--match", metavar="REFERENCE", help="Add the counterparts in this catalogue.")
@options.region
@options.no_edges
@options.dataset
@options.tasks
@options.running
def command(**arguments: Any) -> None:
    """Search every position and slice of time for flares."""
    from ..variability.flaring import flares

    table = flares(**options.given(arguments))
    # Against a model, the row has its steady source's name.
    shown = {
        name: form
        for name, form in COLUMNS.items()
        if name != "steady_name" or "usual_flux" not in table.colnames
    }
    print_table(table, "flare", arguments["output"], shown)
