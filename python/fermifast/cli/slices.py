"""`fermifast slices`"""

from typing import Any

import click

from . import options
from .printing import SOURCE_COLUMNS, print_table


@click.command("slices")
@options.photons
@options.output("All the catalogues, in one table: .fits, .ecsv, .csv, .vot or .reg.")
@click.option("--window", metavar="T", help="Length of the slices: 7d, 30d, ...")
@click.option("--overlap", is_flag=True, help="Let the slices overlap by half.")
@click.option("--intervals", metavar="FILE", help="Slices of your own: a table of tstart and tstop.")
@options.method
@click.option("--min-ts", type=float, help="As for detect.")
@click.option("--nside", type=int, help="As for detect.")
@options.region
@options.no_edges
@options.dataset
@options.tasks
@options.running
def command(**arguments: Any) -> None:
    """Make a catalogue of each slice of time."""
    from ..variability.catalogues import slices

    print_table(
        slices(**options.given(arguments)), "row", arguments["output"], {"slice": "d"} | SOURCE_COLUMNS
    )
