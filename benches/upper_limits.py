"""How often the upper limits of `probe` lie above the truth. Run `python -m benches.upper_limits`."""

import click
import healpy
import numpy as np
from astropy.table import Table

import fermifast

# The sources lie at the centres of these pixels, 7° apart.
NSIDE, WEEKS = 8, 4
PHOTONS = (0.5, 3.0, 10.0, 30.0, 100.0, 1000.0)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--emin", type=float, default=1000.0, help="In MeV. Default: 1000.")
@click.option("--seed", type=int, default=1, help="The first.")
def main(emin: float, seed: int) -> None:
    """Print, for each mean count, the share of sources of index 2 whose limit is higher."""
    ra, dec = healpy.pix2ang(NSIDE, np.arange(healpy.nside2npix(NSIDE)), lonlat=True)
    click.echo(f"| Mean photons | Limits above that, of {len(ra)} | Fitted over true |\n|---|---|---|")
    for number, photons in enumerate(PHOTONS):
        truth = Table({"ra": ra, "dec": dec})
        truth["n_photons"], truth["index"] = photons, 2.0
        sky = fermifast.simulate(
            sources=truth, weeks=WEEKS, emin=emin, background="isotropic", seed=seed + number, quiet=True
        )
        rows = fermifast.probe(sky.photons, (ra, dec), quiet=True)
        covered, ratio = np.mean(rows["n_source_ul"] > photons), np.mean(rows["n_source"]) / photons
        click.echo(f"| {photons:g} | {covered:.1%} | {ratio:.2f} |")


if __name__ == "__main__":
    main(prog_name="python -m benches.upper_limits")
