"""`fermifast simulate`."""

from typing import Any

import click

from . import options


@click.command("simulate")
@options.output("The FT1 file, or with --weekly the folder.", required=True)
@click.option("--weekly", is_flag=True, help="Write a file for each week.")
@click.option("--truth", metavar="FILE", help="Write the true sources: .ecsv, .fits, .csv, .vot or .reg.")
@click.option("--exposure", metavar="FILE", help="Write the exposure map.")
@click.option("--dust-model", metavar="FILE", help="Write the Galactic emission without clumps, as a cube.")
@click.option("--true-background", metavar="FILE", help="Write the same with its clumps.")
@click.option("--old-catalog", metavar="FILE", help="Write the first release of --sources 4FGL, with errors.")
@click.option("--photons", type=int, help="Exactly so many. Default: what the LAT records in --weeks.")
@click.option("--weeks", type=int, help="Default: 208 with --photons, else 16.")
@click.option("--emin", metavar="E", help="MeV, or with a unit. Default: 1GeV.")
@click.option("--emax", metavar="E", help="Default: 1TeV.")
@click.option("--region", metavar="SHAPE", help="Only this field: 'circle(RA,DEC,R)', ...")
@click.option(
    "--sources",
    metavar="N|FILE|none",
    help="The size of the built-in population (default: 3000), a LAT catalogue, or your own table.",
)
@click.option(
    "--extended/--no-extended",
    default=None,
    help="Keep a catalogue's shapes. Default: with Pass 8 or --templates.",
)
@click.option("--templates", metavar="DIR", help="Default: $LATEXTDIR, or the catalogue's folder.")
@click.option(
    "--background", "--glow", type=click.Choice(["full", "isotropic", "none"]), help="Default: full."
)
@click.option("--gas", metavar="FILE", help="A HEALPix map of E(B-V) for the Galactic emission to follow.")
@click.option("--isotropic", metavar="FILE", help="The LAT team's isotropic spectrum.")
@click.option("--uneven", type=float, help="Vary the exposure by this factor in time and across the sky.")
@click.option("--uneven-sky", type=float, help="The exposure at the north pole over that at the south pole.")
@click.option("--variable", type=float, help="The fraction of the sources that vary from week to week.")
@click.option("--flares", type=int, help="Add so many flares.")
@click.option("--flare-photons", type=int, help="Default: 15.")
@click.option("--flare-length", metavar="T", help="Default: 3.5d.")
@click.option("--irf", metavar="NAME", help="Default: P7REP_SOURCE_V15. P8R3_SOURCE_V3 adds PSF types.")
@click.option("--caldb", metavar="DIR", help="Default: $CALDB, the download cache, or the built-in model.")
@click.option("--no-dispersion", is_flag=True, help="Leave out Pass 8's energy dispersion.")
@click.option("--seed", type=int, help="Default: 0.")
@click.option("--background-seed", "--glow-seed", type=int, help="The seed of the clumps. Default: --seed.")
@options.quiet
def command(**arguments: Any) -> None:
    """Simulate a sky with known sources."""
    from ..simulation.sky import simulate

    sky = simulate(**options.given(arguments))
    total, own = sky.meta["NPHOTONS"], sky["n_photons"].sum()
    click.echo(f"{sky.photons}: {total:,} photons, {own:,} from {len(sky):,} sources")
