"""`fermifast inject`"""

from typing import Any

import click

from . import options
from .printing import print_table

BIAS_COLUMNS = {
    "over_threshold": ".2f",
    "injected": ",d",
    "found": ",d",
    "flux_ratio": ".2f",
    "flux_scatter": ".2f",
    "index_bias": "+.2f",
    "offset": ".3f",
    "within_r95": ".2f",
}


@click.command("inject")
@options.photons
@options.output("One row for each injected source: .fits, .ecsv, .csv or .vot.")
@click.option("--selection", metavar="FILE", help="Write the selection function, as FITS.")
@click.option("--map", metavar="FILE", help="Write the sensitivity map, as HEALPix FITS.")
@click.option("--first-sky", metavar="FILE", help="Save the first round's sky as an index, for detect.")
@click.option("--flux", metavar="F", help="Photons/cm2/s: F, F1,F2,... or LOW:HIGH. Default: near threshold.")
@click.option("--counts", metavar="N", help="Expected photons, in place of --flux.")
@click.option("--index", metavar="G", help="Photon index, in the same forms. Default: 1.5:3.")
@click.option(
    "--duty", metavar="D", help="Variable sources: the fraction of time in flares. Default: 0.01:0.3."
)
@click.option("--flare-length", metavar="T", help="Variable sources: such as 3d or 1d:30d.")
@click.option("--window", metavar="T", help="As for flares. Default: the flares' length.")
@click.option("--max-p", type=float, help="As for flares.")
@click.option("--rounds", type=int, help="Default: enough for 6,000 sources, up to 300.")
@click.option("--grid", type=int, help="NSIDE of the sources' grid. Default: 8, or less for a wide PSF.")
@options.seed
@options.method
@options.search
@options.dataset
@options.tasks
@options.running
def command(**arguments: Any) -> None:
    """Add sources to PHOTONS and search for them: the selection function."""
    import numpy as np

    from ..biases.injection import inject

    trials = inject(**options.given(arguments))
    if (selection := trials.selection) is not None:
        print_table(selection.bias(), "brightness range", None, BIAS_COLUMNS)
        limit = np.median(selection.sensitivity(trials["ra"], trials["dec"], **selection.typical).value)
        unit = "photons/cm2/s" if selection.has_flux else "photons"
        click.echo(
            f"half are found at {limit:.3g} {unit} (median place, index {selection.typical['index']:g})"
        )
    where = f" in {arguments['output']}" if arguments["output"] else ""
    click.echo(f"{len(trials):,} injected sources{where}; {trials['found'].sum():,} were found")
