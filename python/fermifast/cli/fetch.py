"""`fermifast fetch`."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import click

from . import options


@click.command("fetch")
@click.option("--weeks", metavar="WEEKS", help="Mission weeks: 9-12,20 or 800- or all.")
@click.option("--tmin", metavar="T", help="Or the weeks from this time: MET, an ISO date, or 'MJD 55000'.")
@click.option("--tmax", metavar="T", help="As --tmin.")
@click.option("--only", type=click.Choice(["photon", "spacecraft"]), help="Default: both weekly files.")
@click.option("--caldb", is_flag=True, help="Get the LAT's PSFs, areas and energy dispersion (10 MB).")
@click.option("--irf", metavar="NAME", multiple=True, help="Get only this response, such as P8R3_SOURCE_V3.")
@click.option("--catalog", is_flag=True, help="Get 4FGL-DR4 and its templates (20 MB).")
@click.option("--diffuse", is_flag=True, help="Get the Galactic and isotropic diffuse models (465 MB).")
@click.option("--folder", metavar="DIR", help="Default: $FERMIFAST_CACHE, or the user's cache folder.")
@click.option(
    "--base-url", metavar="URL", help="A mirror: photon/, spacecraft/, caldb/, catalogs/, diffuse/."
)
@click.option("--checksums/--no-checksums", default=True, help="Refuse files that fail their FITS checksums.")
@click.option("--overwrite", is_flag=True, help="Download even the files that are up to date.")
@options.quiet
def command(**chosen: Any) -> None:
    """Download weekly files, responses, 4FGL and the diffuse models. Run it again to resume or update."""
    from ..download.fetching import fetch

    folders = defaultdict(list)
    for row in fetch(**options.given(chosen)):
        # The responses lie in caldb/data/glast/lat/bcf/{psf,ea,edisp}, and --caldb takes the top of that.
        folders[Path(row["path"]).parents[5 if row["kind"] == "caldb" else 0]].append(row)
    for folder, rows in folders.items():
        new, size = sum(row["status"] == "downloaded" for row in rows), sum(row["size"] for row in rows)
        click.echo(f"{folder}: {new} downloaded, {len(rows) - new} up to date, {size / 1e6:,.1f} MB")
