"""`fermifast fit`"""

from typing import Any

import click

from . import options
from .printing import SOURCE_COLUMNS, print_table

_SHOWN = ("name", "ra", "dec", "ts", "n_source", "index", "flux", "flux_err", "flux_ul", "spectrum", "flags")


@click.command("fit")
@options.photons
@options.positions
@options.output("One row for each free source, the targets first: .fits, .ecsv, .csv, .vot or .reg.")
@click.option(
    "--free-radius",
    metavar="DEG",
    type=float,
    help="Free the known sources this near a target. Default: those that can bias it.",
)
@click.option(
    "--spectrum", type=click.Choice(["pl", "lp", "plec"]), help="The targets' spectrum. Default: as known."
)
@options.residuals
@options.no_edges
@options.dataset
@options.running
def command(**arguments: Any) -> None:
    """Fit the known sources round a target together, with no search."""
    from ..search.fitting import fit

    formats = SOURCE_COLUMNS | {"flux_err": ".2g", "spectrum": "s"}
    shown = {name: formats[name] for name in _SHOWN}
    print_table(fit(**options.given(arguments)), "source", arguments["output"], shown)
