"""`fermifast export`."""

from typing import Any

import click

from . import options


@click.command("export")
@click.argument("catalog")
@options.output("The model: .xml for the Fermitools, .yaml for fermipy.", required=True)
@click.option("--name", multiple=True, help="Only this source. May be repeated.")
@click.option("--min-ts", type=float, help="Only rows with at least this ts.")
@click.option("--region", metavar="SHAPE", help="Only rows here: 'circle(RA,DEC,R)', ...")
@click.option("--unmatched", is_flag=True, help="Only rows that compare or --match left with no counterpart.")
@click.option("--reference", metavar="FILE", help="Only rows with no counterpart in this catalogue.")
@click.option("--templates", metavar="DIR", help="The folder of the catalogue's spatial templates.")
@click.option("--diffuse", metavar="FILE", help="Add the Galactic diffuse component, from this cube.")
@click.option("--isotropic", metavar="FILE", help="Add the isotropic component, from this spectrum.")
@options.quiet
def command(catalog: str, **chosen: Any) -> None:
    """Write a catalogue or saved model for the Fermitools or fermipy."""
    from ..comparison.exporting import export

    count = len(export(catalog, **options.given(chosen)))
    click.echo(f"{count:,} source{'' if count == 1 else 's'} written to {chosen['output']}")
