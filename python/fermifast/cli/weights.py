"""`fermifast weights`"""

from typing import Any

import click

from . import options


@click.command("weights")
@options.photons
@options.positions
@options.output("A copy of the FT1 file, with a column of weights for each source.", required=True)
@options.dataset
@options.running
def command(**arguments: Any) -> None:
    """Give each photon its probability of coming from a source, as pulsar timing needs."""
    from ..search.probing import weights

    table = weights(**options.given(arguments))
    for number, name in enumerate(table.meta["SOURCES"]):
        own = table["weight"][table["source"] == number]
        click.echo(
            f"{arguments['output']}: column {name}, {len(own):,} photons, weights summing to {own.sum():.1f}"
        )
