"""`fermifast compare`."""

from typing import Any

import click

from . import options
from .printing import printable

MOST_UNMATCHED = 10


@click.command("compare")
@click.argument("catalog")
@click.argument("reference")
@options.output("The catalogue with its counterparts: .fits, .ecsv, .csv, .vot or .reg.")
@click.option("--json", metavar="FILE", help="Every number of the comparison.")
@click.option(
    "--radius", metavar="ANGLE", help="Greatest distance of a match. Default: the errors, at least 0.2 deg."
)
@click.option("--region", metavar="SHAPE", help="Count only here: 'circle(RA,DEC,R)', ...")
@click.option("--thresholds", metavar="LIST", help="Significances to tabulate, such as 3,4,5.")
@options.running
def command(catalog: str, reference: str, **chosen: Any) -> None:
    """Purity, completeness and position errors against a reference.

    CATALOG and REFERENCE are any tables with positions; the LAT catalogues work as released.
    """
    from ..comparison.comparing import compare
    from ..comparison.wording import headlines, listings

    summary = compare(catalog, reference, **options.given(chosen)).meta["summary"]
    click.echo(printable(f"{summary['catalog']} against {summary['reference']}, {summary['field']}"))
    for name, value, remark in headlines(summary):
        click.echo(f"  {name:18} {value:17} {remark}")
    for listing in listings(summary, MOST_UNMATCHED):
        rows = [[printable(cell) for cell in row] for row in (listing.header, *listing.rows)]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        click.echo(f"\n{listing.title}")
        for first, *rest in rows:
            click.echo("  ".join(["", first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))
