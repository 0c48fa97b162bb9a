"""`fermifast stack`"""

from collections.abc import Mapping
from typing import Any

import click

from . import options
from .printing import print_table

COLUMNS = {"name": "s", "ra": ".4f", "dec": ".4f", "weight": ".3g", "ts": ".1f", "n_source": ".1f"}
COLUMNS |= {"flux": ".3g", "flux_ul": ".3g", "flags": "s"}


@click.command("stack")
@options.photons
@options.positions
@options.output("One row for each position, with the stack in the header: .fits, .ecsv, .csv or .vot.")
@click.option("--weights", metavar="COLUMN", help="Fluxes are proportional to this column. Default: equal.")
@click.option("--weight-power", type=float, help="Raise that column to this power: -2 for a distance.")
@click.option("--index", type=float, help="Hold the photon index. Default: fitted, from 1 to 4.")
@click.option("--max-ts", type=float, help="Leave out the positions of sources with a higher TS.")
@click.option("--blanks", type=int, help="Blank positions for each position. Default: 10,000 in all.")
@options.seed
@click.option("--plot", metavar="FILE", help="Draw the likelihood and the blanks: .png, .svg or .pdf.")
@options.no_edges
@options.dataset
@options.running
def command(**arguments: Any) -> None:
    """Fit one spectrum to many faint positions together."""
    from ..estimators.stack import stack

    table = stack(**options.given(arguments))
    print_table(table, "position", arguments["output"], COLUMNS)
    click.echo("\n".join(_summary(table.meta)))


def _summary(meta: Mapping[str, Any]) -> list[str]:
    key, unit = ("FLUX", "photons/cm2/s") if "FLUX" in meta else ("NSRC", "photons")
    error = f"+/- {meta['INDEXERR']:.2f}" if "INDEXERR" in meta else "(held)"
    count = f"{meta['NSTACKED']:,} position{'s' * (meta['NSTACKED'] != 1)}"
    lines = [
        f"stack:  {count}, TS {meta['TS']:.1f}, index {meta['INDEX']:.2f} {error}",
        f"mean:   {meta[key]:.3g} +/- {meta[f'{key}_ERR']:.2g} {unit}, below {meta[f'{key}_UL']:.3g} at 95%",
    ]
    if "TS_5PCT" in meta:
        p = f"p {'<' if meta['TS'] > meta['TS_MOST'] else '='} {meta['P_VALUE']:.2g}"
        lines.append(f"blanks: 5% of their stacks exceed TS {meta['TS_5PCT']:.1f}; {p}")
    return lines
