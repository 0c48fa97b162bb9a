"""`fermifast merge`."""

from collections import Counter
from typing import Any

import click

from . import options


@click.command("merge")
@click.argument("catalogs", nargs=-1, required=True)
@options.output("The union: .fits, .ecsv, .csv, .vot or .reg.")
@click.option(
    "--labels", metavar="LIST", help="One name per catalogue, such as low,high. Default: energy ranges."
)
@click.option(
    "--radius", metavar="ANGLE", help="Greatest distance within a source. Default: from the errors."
)
@options.running
def command(catalogs: tuple[str, ...], **chosen: Any) -> None:
    """Join the catalogues of several bands, one row per source."""
    from ..comparison.merging import merge

    table = merge(*catalogs, **options.given(chosen))
    click.echo(f"{len(table):,} source{'' if len(table) == 1 else 's'} in {len(catalogs)} catalogues")
    for bands, count in Counter(table["bands"].tolist()).most_common():
        click.echo(f"{count:9,}  {bands.replace(',', ' and ')}{'' if ',' in bands else ' only'}")
