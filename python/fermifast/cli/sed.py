"""`fermifast sed`"""

from typing import Any

import click

from . import options
from .printing import print_table

COLUMNS = {"name": "s", "e_min": ".6g", "e_max": ".6g", "ts": ".1f", "n_source": ".1f"}
FLUXES = dict.fromkeys(("flux", "flux_err", "flux_ul", "e2dnde"), ".3g")
PHOTONS = dict.fromkeys(("n_source_err", "n_source_ul"), ".1f")


@click.command("sed")
@options.photons
@options.positions
@options.output("One row for each target and band: .fits, .ecsv, .csv or .vot.")
@click.option(
    "--bands",
    metavar="EDGES|N",
    help="Edges (1GeV,3GeV,10GeV), a number of bands (8), or 4/decade. Default: as the source suits.",
)
@click.option(
    "--spectrum", type=click.Choice(["pl", "lp", "plec"]), help="The targets' spectrum. Default: as known."
)
@click.option("--no-blends", is_flag=True, help="Leave out other sources at a target's place.")
@click.option("--plot", metavar="FILE", help="Draw the spectra: .png, .svg or .pdf.")
@options.no_edges
@options.dataset
@options.running
def command(**arguments: Any) -> None:
    """Measure a source's spectrum in bands of energy."""
    from ..estimators.sed import sed

    table = sed(**options.given(arguments))
    shown = COLUMNS | (FLUXES if "flux" in table.colnames else PHOTONS) | {"flags": "s"}
    print_table(table, "band", arguments["output"], shown)
