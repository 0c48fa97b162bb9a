"""How near `sed` and `stack` come to the truth in the Mrk 421 field. Run `python -m benches.estimators`."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np
from astropy.table import Table, vstack

import fermifast
from fermifast import SkyModel, Source, Spectrum
from fermifast.sky.neighbours import nearest
from fermifast.sky.region import parse_region

from .accuracy import DATA, FIELDS, INPUTS, Figure, make_sky, spread

REGION = FIELDS["mrk421"][0]
# Positions lie here, and so many degrees from every catalogued source.
INNER, CLEARANCE = parse_region("circle(166,38,13)"), 0.5
STACKED, INDEX = 200, 2.2


def models(sky: Path, data: Path) -> dict[str, Any]:
    """The options of a user who has the dust model, and no sources yet."""
    files = {name: data / INPUTS[f"--{name}"] for name in ("isotropic", "caldb")}
    return files | {"exposure": sky / "exposure.fits", "diffuse": sky / "dust.fits", "quiet": True}


def true_sources(data: Path) -> SkyModel:
    return SkyModel.read(data / INPUTS["--sources"], templates=data / INPUTS["--templates"]).within(
        REGION, 12
    )


def band_rows(sky: Path, data: Path, bands: str | None) -> Table:
    """The spectra of all the field's sources, from the old catalogue, with their true fluxes."""
    truth, sources = Table.read(sky / "truth.ecsv")["name", "ra", "dec"], true_sources(data)
    rows = fermifast.sed(
        sky / "photons.fits", truth, bands=bands, known=sky / "old.fits", **models(sky, data)
    )
    spectra = [sources[name].spectrum for name in truth["name"]]
    rows["true"] = [spectra[row["source"]].flux(row["e_min"], row["e_max"]) for row in rows]
    return rows["e_min", "ts", "flux", "flux_err", "flux_ul", "true"]


def band_figures(rows: Table) -> Iterator[Figure]:
    pulls, seen = np.asarray((rows["flux"] - rows["true"]) / rows["flux_err"]), np.asarray(rows["ts"] > 9)
    yield f"Pulls of {seen.sum()} bands above TS 9: mean, width", spread(pulls[seen]), "width 1 ± 0.2"
    for low, high in ((100, 300), (300, 1e3), (1e3, 1e4), (1e4, 1e6)):
        chosen = seen & (rows["e_min"] >= 0.99 * low) & (rows["e_min"] < 0.99 * high)
        if chosen.any():
            yield f"The same for {chosen.sum()} from {low:g} to {high:g} MeV", spread(pulls[chosen]), ""
    covers = np.asarray(rows["flux_ul"] > rows["true"])
    for label, chosen in (("all", rows["ts"] >= 0), ("those under TS 4", rows["ts"] < 4)):
        yield f"Limits above the truth, of {label} ({chosen.sum()})", f"{covers[chosen].mean():.1%}", "95%"


def blank_places(rng: np.random.Generator, sources: SkyModel) -> tuple[np.ndarray, np.ndarray]:
    ra, dec = rng.uniform(145, 187, 5000), np.degrees(np.arcsin(rng.uniform(0.4, 0.8, 5000)))
    gap = nearest(ra, dec, [one.ra for one in sources], [one.dec for one in sources])[1][:, 0]
    chosen = np.flatnonzero(INNER.contains(ra, dec) & (gap > CLEARANCE))[:STACKED]
    return ra[chosen], dec[chosen]


def stack_figures(sky: Path, data: Path, seed: int, emin: float, further: int) -> Iterator[Figure]:
    """Stacks of blank positions in one sky, and of faint sources whose photons are then added to it."""
    rng, sources = np.random.default_rng(seed), true_sources(data)
    options, places = models(sky, data), blank_places(rng, sources)
    response = {"caldb": options.pop("caldb"), "emin": emin}
    index = fermifast.index(sky / "photons.fits", **response, quiet=True)
    with TemporaryDirectory() as folder:
        saved, added = Path(folder) / "field.sky", Path(folder) / "added.fits"
        fermifast.detect(index, known=sky / "old.fits", save_model=saved, **options)
        blank = fermifast.stack(index, places, model=saved, **options).meta
        others = (blank_places(rng, sources) for _ in range(further))
        ts = [fermifast.stack(index, one, model=saved, blanks=0, **options).meta["TS"] for one in others]
        count = np.count_nonzero(np.array(ts) > blank["TS_5PCT"])
        yield f"Of {further} blank stacks, those above TS {blank['TS_5PCT']:.2f}", str(count), "≤ 10%"

        # Where there is no source, the TS of a flux is on average minus the TS that this flux would give.
        rows = fermifast.stack(index, places, model=saved, index=INDEX, blanks=0, **options)
        fall = np.maximum.accumulate(-rows["ts_scan"].data.mean(axis=0)[0])
        law, flux = Spectrum.power_law(1.0, INDEX), float(np.interp(1, fall, rows.meta["SCANFLUX"]))
        law = Spectrum.power_law(flux / law.flux(emin, 1e6), INDEX)
        faint = SkyModel(Source(f"S{k}", *place, law) for k, place in enumerate(zip(*places, strict=True)))
        survey: dict[str, Any] = {"irf": "P8R3_SOURCE_V3", "weeks": 730, "uneven_sky": 1.3, "region": REGION}
        survey |= response | {"background": "none", "seed": seed + 1000, "quiet": True}
        fermifast.simulate(sources=faint, output=added, **survey)
        both = [sky / "photons.fits", added]
        found = fermifast.stack(both, places, known=sky / "old.fits", blanks=0, **response, **options).meta
    result = f"{found['FLUX'] / flux:.2f} ± {found['FLUX_ERR'] / flux:.2f} (TS {found['TS']:.0f})"
    yield f"Flux of {STACKED} faint sources over the truth", result, "1, within two errors"
    yield "Their index", f"{found['INDEX']:.2f} ± {found.get('INDEXERR', np.nan):.2f}", str(INDEX)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("names", nargs=-1, type=click.Choice(["sed", "stack"]))
@click.option("--folder", type=Path, required=True, help="Keep the skies here, and use those that are.")
@click.option("--seed", "seeds", type=int, multiple=True, help="May be repeated. Default: 1 to 3.")
@click.option("--data", type=Path, default=DATA, help="The real data of the tests.")
@click.option("--bands", help="For sed. Default: its own.")
@click.option("--emin", type=float, default=100.0, help="For stack, in MeV. Default: 100.")
@click.option(
    "--further", type=click.IntRange(0), default=100, help="Blank stacks in each sky. Default: 100."
)
def main(
    names: tuple[str, ...],
    folder: Path,
    seeds: tuple[int, ...],
    data: Path,
    bands: str | None,
    emin: float,
    further: int,
) -> None:
    """Print the pulls and limits of band fluxes, pooled over the seeds, and each seed's stacks."""
    skies = {seed: make_sky(folder, data, "mrk421", seed) for seed in seeds or FIELDS["mrk421"][1]}
    click.echo("| Run | Measure | Result | Aim |\n|---|---|---|---|")
    if not names or "sed" in names:
        for figure in band_figures(
            vstack([band_rows(sky, data, bands) for sky in skies.values()], metadata_conflicts="silent")
        ):
            click.echo(f"| sed | {' | '.join(figure)} |")
    for seed, sky in skies.items() if not names or "stack" in names else ():
        for figure in stack_figures(sky, data, seed, emin, further):
            click.echo(f"| stack, seed {seed} | {' | '.join(figure)} |")


if __name__ == "__main__":
    main(prog_name="python -m benches.estimators")
