"""`fermifast probe`"""

from typing import Any

import click

from . import options
from .printing import print_table


@click.command("probe")
@options.photons
@options.positions
@options.output("One row for each position: .fits, .ecsv, .csv, .vot or .reg.")
@options.method
@click.option("--refine", is_flag=True, help="Move each position to the nearest maximum.")
@options.no_edges
@options.dataset
@options.running
def command(**arguments: Any) -> None:
    """Measure a source, or an upper limit, at given positions."""
    from ..search.probing import probe

    print_table(probe(**options.given(arguments)), "position", arguments["output"])
