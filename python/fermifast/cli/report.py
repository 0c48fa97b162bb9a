"""`fermifast report`."""

from typing import Any

import click

from . import options


@click.command("report")
@click.argument("catalog", required=False)
@options.output("The page, .html.", required=True)
@click.option("--target", metavar="NAME|RA,DEC", multiple=True, help="Give this source a page of its own.")
@click.option("--model", metavar="FILE", help="A saved sky, in place of the catalogue or beside it.")
@click.option(
    "--known", metavar="CATALOG", help="Gives the associations. Default: the one that the run used."
)
@click.option("--sed", metavar="FILE", multiple=True, help="Show the spectra from sed with their sources.")
@click.option("--lightcurve", metavar="FILE", multiple=True, help="Likewise the output of lightcurve.")
@click.option("--reference", metavar="FILE", help="Add the comparison with this catalogue.")
@click.option("--map", metavar="FILE", help="The TS map from detect --map.")
@click.option("--residuals", metavar="FILE", help="The map from detect --residuals or fit --residuals.")
@click.option(
    "--photons", metavar="FILE", multiple=True, help="Show photons in the close-ups: file, folder or @list."
)
@click.option("--selection", metavar="FILE", help="Add the selection function from inject --selection.")
@click.option("--bootstrap", metavar="FILE", help="Add the output of bootstrap.")
@click.option("--null", metavar="FILE", help="Add the output of null.")
@click.option("--radius", metavar="ANGLE", help="As for compare.")
@click.option("--region", metavar="SHAPE", help="As for compare.")
@click.option("--title", help="Default: the catalogue's file name, or the target's name.")
@options.running
def command(catalog: str | None, **chosen: Any) -> None:
    """Write one offline page on a catalogue, a model or one source."""
    from ..reporting.building import report

    count = len(report(catalog, **options.given(chosen)))
    click.echo(f"report of {count:,} row{'' if count == 1 else 's'} written to {chosen['output']}")
