"""`fermifast detect`"""

from typing import Any

import click

from . import options
from .printing import SOURCE_COLUMNS, print_table


@click.command("detect")
@options.photons
@options.output("The catalogue: .fits, .ecsv, .csv, .vot or .reg.")
@options.method
@click.option("--min-ts", type=float, help="Default: 25 for deep, 42.8 (the paper's 5 sigma) for flat.")
@click.option("--max-false", type=float, help="Pick the threshold that gives so many false sources.")
@click.option("--null", metavar="FILE", help="The output of null, for --max-false and false-alarm columns.")
@click.option("--nside", type=int, help="The HEALPix grid. Default: to suit the PSF.")
@click.option("--map", metavar="FILE", help="Write the TS map, as HEALPix FITS.")
@options.residuals
@click.option("--match", metavar="REFERENCE", help="Add the counterparts in this catalogue.")
@options.region
@options.no_edges
@click.option("--holes", is_flag=True, help="flat: list deficits too.")
@click.option("--no-refine", is_flag=True, help="flat: leave positions on the grid.")
@click.option(
    "--save-background", metavar="FILE", help="deep: write the fitted diffuse background, as a HEALPix cube."
)
@click.option("--glow", metavar="FILE", help="An older name of --save-background.")
@click.option("--extra-rounds", type=click.IntRange(0), help="deep: rounds to add after the fit has settled.")
@options.dataset
@options.running
def command(**arguments: Any) -> None:
    """Find the sources in PHOTONS: FT1 files, folders, @lists, CSV tables or a saved index."""
    from ..search.detection import detect

    shown = SOURCE_COLUMNS | {"match_name": "s"}
    print_table(detect(**options.given(arguments)), "source", arguments["output"], shown)
