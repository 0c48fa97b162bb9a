"""`fermifast null`"""

from typing import Any

import click

from . import options
from .printing import print_table

COLUMNS = {
    "min_ts": "g",
    "n_false": ".3g",
    "n_false_err": ".2g",
    "n_false_high": ".3g",
    "n_false_plane": ".3g",
    "peaks": ",d",
}
SHOWN = (20, 25, 30, 35, 40, 43, 50)


@click.command("null")
@options.photons
@options.output("The false sources expected at each threshold: .fits, .ecsv, .csv or .vot.")
@click.option("--peaks", metavar="FILE", help="Write the false sources themselves.")
@click.option("--catalog", metavar="FILE", help="A catalogue that detect made with the same options.")
@click.option("--annotated", metavar="FILE", help="Write that catalogue with false-alarm probabilities.")
@click.option("--skies", type=int, help="Default: 20.")
@options.seed
@options.method
@click.option("--min-ts", type=float, help="The lowest threshold to count. Default: 16.")
@click.option("--nside", type=int, help="As for detect.")
@options.region
@options.no_edges
@options.dataset
@options.tasks
@options.running
def command(**arguments: Any) -> None:
    """Search skies with the background of PHOTONS and no sources: the false-alarm rate."""
    from ..biases.null_skies import null

    if arguments["catalog"] and not arguments["annotated"]:
        raise click.UsageError("--catalog needs --annotated, the file for its copy")
    counts = null(**options.given(arguments))
    shown = [row for row, ts in enumerate(counts["min_ts"]) if row == 0 or ts in SHOWN]
    print_table(counts[shown], "threshold", None, COLUMNS)
    where = f"; all {len(counts)} thresholds are in {arguments['output']}" if arguments["output"] else ""
    click.echo(f"{len(counts.peaks):,} false sources in {counts.meta['SKIES']:,} skies{where}")
