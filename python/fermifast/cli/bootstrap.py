"""`fermifast bootstrap`"""

from typing import Any

import click

from . import options
from .printing import print_table

COLUMNS = {
    "name": "s",
    "ra": ".4f",
    "dec": ".4f",
    "ts": ".1f",
    "share": ".2f",
    "ts_std": ".1f",
    "r95": ".4f",
    "position_r95": ".4f",
    "flags": "s",
}


@click.command("bootstrap")
@options.photons
@options.output("One row for each source: .fits, .ecsv, .csv, .vot or .reg.")
@click.option("--resamples", type=int, help="Default: 100.")
@click.option("--min-fraction", type=float, help="List fainter sources found this often. Default: 0.2.")
@click.option("--min-share", type=float, help="An older name of --min-fraction.")
@options.seed
@options.method
@options.search
@options.dataset
@options.tasks
@options.running
def command(**arguments: Any) -> None:
    """Search resamples of PHOTONS: how firm each source is. For false alarms, use null."""
    from ..biases.bootstrapping import bootstrap

    table = bootstrap(**options.given(arguments))
    print_table(table, "source", arguments["output"], COLUMNS)
    listed = int(table["in_catalog"].sum())
    click.echo(
        f"{listed:,} are in the catalogue and {len(table) - listed:,} enter from below the threshold; "
        f"a resample has {table.meta['MEANROWS']:,.0f} rows on average"
    )
