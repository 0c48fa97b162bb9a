"""`fermifast lightcurve`"""

from typing import Any

import click

from . import options
from .printing import print_table

COLUMNS = {
    "name": "s",
    "tstart": ".1f",
    "tstop": ".1f",
    "ts": ".1f",
    "n_source": ".1f",
    **dict.fromkeys(("flux", "flux_err", "flux_ul", "rate", "rate_err", "rate_ul"), ".3g"),
    "bin_index": ".2f",
    "bin_index_err": ".2f",
    "flags": "s",
}


@click.command("lightcurve")
@options.photons
@options.positions
@options.output("One row for each position and bin: .fits, .ecsv, .csv or .vot.")
@click.option("--bin", metavar="T", help="Length of the bins: 12h, 7d, ...")
@click.option("--intervals", metavar="FILE", help="Bins of your own: a table of tstart and tstop.")
@click.option("--blocks", is_flag=True, help="Join the bins into Bayesian blocks.")
@click.option("--false-alarm", type=float, help="Chance that blocks split a steady source. Default: 0.05.")
@click.option(
    "--adaptive", type=float, metavar="FRACTION", help="Choose bins that give this relative error: 0.2."
)
@click.option("--free-index", is_flag=True, help="Fit the photon index in each bin too.")
@click.option("--no-blends", is_flag=True, help="Leave out other known sources at a target's place.")
@click.option("--plot", metavar="FILE", help="Draw the light curves: .png, .svg or .pdf.")
@options.no_edges
@options.dataset
@options.tasks
@options.running
def command(**arguments: Any) -> None:
    """Measure the brightness of given positions against time."""
    from ..variability.light_curves import lightcurve

    table = lightcurve(**options.given(arguments))
    hidden = "rate" if "flux" in table.colnames else "flux"
    shown = {name: form for name, form in COLUMNS.items() if not name.startswith(hidden)}
    print_table(table, "bin", arguments["output"], shown)
