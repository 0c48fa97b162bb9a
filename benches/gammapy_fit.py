"""`fit` against gammapy's binned likelihood, on 3.4 years of real photons around the Crab.

Both start from 4FGL-DR4 and the LAT team's diffuse models, and are timed from files to fluxes, without
the imports. gammapy has the Fermitools' exposure, PSF and dispersion, and one dataset for each event type.

    python -m benches.gammapy_fit [--peer-only]
"""

import logging
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import astropy.units as u
import click
import gammapy
import iminuit  # noqa: F401  (gammapy would import it while it is timed)
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning
from gammapy.datasets import Datasets, MapDataset
from gammapy.irf import EDispKernel, EDispKernelMap, PSFMap
from gammapy.maps import Map, MapAxis, RegionGeom, WcsGeom
from gammapy.modeling import Fit, models
from scipy.interpolate import make_interp_spline
from scipy.ndimage import map_coordinates

import fermifast
from fermifast import SkyModel

from .timing import Cost

# The three brightest places, each with its brightest component first. The photons fix only their sums.
PLACES = {
    "Crab": ("4FGL J0534.5+2200", "4FGL J0534.5+2201i", "4FGL J0534.5+2201s"),
    "IC 443": ("4FGL J0617.2+2234e", "4FGL J0616.5+2235"),
    "TXS 0518+211": ("4FGL J0521.7+2112",),
}
CONE = (83.633, 22.02, 11.1066)
BAND = (1e3, 1e6)  # MeV: the photons' own
EVENT_TYPES = ("front", "back")
# A source is a bright neighbour within this many degrees of a place, and above this fraction of its flux.
NEIGHBOUR_DEG, NEIGHBOUR_FRACTION = 3.0, 0.01
# The grid goes this far beyond the fitted pixels, for the photons that scatter in.
MARGIN_DEG = 1.0
# True bins below the band, as with the Fermitools' edisp_bins; and true bins for each measured one.
EXTRA_BINS, BINS_JOINED = 2, 2
FLUX_TOLERANCE, LEAST_SPEED_UP = 0.03, 10
_DATA = Path(os.environ.get("FERMIFAST_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

T = TypeVar("T")


class Flux(NamedTuple):
    value: float
    error: float


@dataclass(frozen=True)
class Files:
    data: Path

    def of_type(self, kind: str, event_type: str) -> Path:
        return self.data / "photons" / "crab-3yr" / f"{kind}-{event_type}.fits.gz"

    def isotropic(self, event_type: str) -> Path:
        return self.data / "diffuse" / f"iso_P8R3_SOURCE_V3_{event_type.upper()}_v1.txt"

    @property
    def diffuse(self) -> Path:
        return self.data / "diffuse" / "gll_iem_v07-crab.fits.gz"

    @property
    def catalog(self) -> Path:
        return self.data / "catalogs" / "4fgl-dr4.fit.gz"

    @property
    def templates(self) -> Path:
        return self.data / "catalogs" / "4fgl-dr4-templates"


def timed(call: Callable[[], T]) -> tuple[T, Cost]:
    wall, cpu = time.perf_counter(), time.process_time()
    return call(), Cost(time.perf_counter() - wall, time.process_time() - cpu)


def power_law_between(energies: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate along the first axis, and continue beyond its ends."""
    return np.exp(make_interp_spline(np.log(energies), np.log(values), k=1)(np.log(wanted)))


def read_cube(path: Path, onto: WcsGeom) -> np.ndarray:
    """A LAT cube on a grid of true energies. Beyond the cube's edge, the nearest pixel holds."""
    with fits.open(path) as hdus:
        values, table = hdus[0].data.astype(float), hdus[1].data
        energies = table["Energy" if "Energy" in table.names else "ENERGY_TRUE"]
        x, y = WCS(hdus[0].header, naxis=2).world_to_pixel(onto.to_image().get_coord().skycoord)
    planes = np.array([map_coordinates(plane, [y, x], order=1, mode="nearest") for plane in values])
    return power_law_between(energies, planes, onto.axes[0].center.to_value("MeV"))


def read_dispersion(path: Path) -> EDispKernel:
    """gtdrm's matrix. The bins below the band, which it lacks, disperse as its first does."""
    table = fits.getdata(path, "DRM")
    edges = np.append(table["ENERG_LO"], table["ENERG_HI"][-1])
    matrix = np.array(list(table["MATRIX"]), float)
    shifts = np.arange(EXTRA_BINS, 0, -1)
    matrix = np.vstack([*(np.pad(matrix[0, shift:], (0, int(shift))) for shift in shifts), matrix])
    true = np.append(edges[0] * (edges[0] / edges[1]) ** shifts, edges)
    axes = [
        MapAxis.from_energy_edges(true * u.MeV, name="energy_true"),
        MapAxis.from_energy_edges(edges[::BINS_JOINED] * u.MeV),
    ]
    return EDispKernel(axes, data=matrix.reshape(len(matrix), -1, BINS_JOINED).sum(axis=2))


def read_psf(path: Path, true: MapAxis) -> PSFMap:
    """gtpsf's table, out to 5°, which holds over 99% of the photons of 1 GeV."""
    with fits.open(path) as hdus:
        table, angles = hdus["PSF"].data, hdus["THETA"].data["Theta"]
        density = power_law_between(table["Energy"], table["Psf"], true.center.to_value("MeV"))
    radii = MapAxis.from_edges(np.linspace(0, 5**0.5, 201) ** 2 * u.deg, name="rad")
    values = np.array([np.interp(radii.center.value, angles, row) for row in density])
    everywhere = RegionGeom.create(f"icrs;circle({CONE[0]},{CONE[1]},30)", axes=[radii, true])
    return PSFMap(Map.from_geom(everywhere, data=values[..., None, None], unit="sr-1"))


def fitted_pixels(diffuse: Path, pixel: float) -> Map:
    """The pixels that are wholly in the photons' cone and in the cut-out of the Galactic model."""
    wcs = WCS(fits.getheader(diffuse)).celestial
    (columns, rows), steps = wcs.pixel_shape, np.abs(wcs.wcs.cdelt)
    middle = wcs.pixel_to_world((columns - 1) / 2, (rows - 1) / 2)
    width = tuple(steps * (columns, rows) + 2 * MARGIN_DEG)
    image = WcsGeom.create(skydir=middle, width=width, binsz=pixel, frame="galactic", proj="TAN")
    sky = image.get_coord().skycoord
    in_cone = sky.separation(SkyCoord(*CONE[:2], unit="deg")).deg < CONE[2] - pixel / np.sqrt(2)
    return Map.from_geom(image, data=in_cone & wcs.footprint_contains(sky))


def read_dataset(files: Files, event_type: str, mask: Map) -> tuple[MapDataset, dict[str, Map]]:
    """One event type's counts and response, and the counts that each diffuse model predicts."""
    dispersion = read_dispersion(files.of_type("drm", event_type))
    true, measured = dispersion.axes
    fine, geom = mask.geom.to_cube([true]), mask.geom.to_cube([measured])
    events, counts = fits.getdata(files.of_type("ft1", event_type), "EVENTS"), Map.from_geom(geom)
    directions = SkyCoord(events["RA"], events["DEC"], unit="deg")
    counts.fill_by_coord({"skycoord": directions, "energy": events["ENERGY"] * u.MeV})
    exposure = read_cube(files.of_type("exposure", event_type), fine)
    dataset = MapDataset(
        counts=counts,
        exposure=Map.from_geom(fine, data=exposure, unit="cm2 s"),
        psf=read_psf(files.of_type("psf", event_type), true),
        edisp=EDispKernelMap.from_edisp_kernel(dispersion),
        mask_safe=Map.from_geom(geom, data=np.broadcast_to(mask.data, geom.data_shape)),
        name=event_type,
    )
    # The diffuse models are folded once, so that a step of the fit only scales them.
    energies = true.center.to_value("MeV")
    weights = exposure * (energies * np.diff(np.log(true.edges.value)))[:, None, None]
    weights *= mask.geom.solid_angle().to_value("sr")
    galactic = Map.from_geom(fine, data=read_cube(files.diffuse, fine) * weights)
    galactic = galactic.convolve(dataset.psf.get_psf_kernel(fine))
    # The isotropic spectrum is given in measured energy.
    table = np.loadtxt(files.isotropic(event_type))
    uniform = power_law_between(table[:, 0], table[:, 1], energies)
    isotropic = (uniform[:, None, None] * weights)[EXTRA_BINS:]
    backgrounds = {
        "galactic": np.tensordot(dispersion.pdf_matrix, galactic.data, (0, 0)),
        "isotropic": isotropic.reshape(-1, BINS_JOINED, *mask.data.shape).sum(axis=1),
    }
    return dataset, {name: Map.from_geom(geom, data=values) for name, values in backgrounds.items()}


def starting_model(files: Files, mask: Map) -> SkyModel:
    """Free are the spectra of the places' sources, and the norms of their bright neighbours in the mask."""
    sky = SkyModel.read(files.catalog, templates=files.templates)
    sky = sky.within("circle({},{},{})".format(*CONE), MARGIN_DEG)
    sky.fix()
    for names in PLACES.values():
        main, least = sky[names[0]], NEIGHBOUR_FRACTION * sum(sky[n].spectrum.flux(*BAND) for n in names)
        for source in sky.within(f"circle({main.ra},{main.dec},{NEIGHBOUR_DEG})"):
            seen = mask.get_by_coord(SkyCoord(source.ra, source.dec, unit="deg"))[0] == 1
            if seen and source.spectrum.flux(*BAND) > least:
                sky.free(source.name, "norm", *(["index"] if source.name in names else []))
        # The photons cannot tell apart the curvatures of two components at one place.
        sky.free(main.name, "curvature")
    return sky


def summed_flux(sources: models.Models, names: tuple[str, ...]) -> Flux:
    """The photon flux of several sources, with the error that the fit's covariance gives it."""

    def total() -> float:
        spectra = (sources[name].spectral_model for name in names)
        return sum(float(s.integral(*(BAND * u.MeV), ndecade=100).to_value("cm-2 s-1")) for s in spectra)

    free = sources.parameters.unique_parameters.free_parameters
    value, gradient = total(), []
    for parameter in free:
        best, step = parameter.value, 0.01 * parameter.error
        parameter.value = best + step
        gradient.append((total() - value) / step)
        parameter.value = best
    covariance = sources.covariance.get_subcovariance(free).data
    return Flux(value, float(np.sqrt(gradient @ covariance @ gradient)))


def fit_with_gammapy(files: Files, pixel: float) -> tuple[dict[str, Flux], str]:
    """The places' fluxes, and a description of the fit."""
    mask, datasets = fitted_pixels(files.diffuse, pixel), []
    sources = starting_model(files, mask).to_gammapy()
    fitted = {name for names in PLACES.values() for name in names}
    fitted |= {source.name for source in sources if len(source.parameters.free_parameters)}
    everything = models.Models([source for source in sources if source.name in fitted])
    levels = {name: models.PowerLawNormSpectralModel(reference="2 GeV") for name in ("galactic", "isotropic")}
    levels["galactic"].tilt.frozen = False
    for event_type in EVENT_TYPES:
        dataset, backgrounds = read_dataset(files, event_type, mask)
        # Every step of gammapy's fit pays for every model, free or not, so the fixed ones are folded once.
        dataset.models = [source for source in sources if source.name not in fitted]
        dataset.background = dataset.npred_signal()
        datasets.append(dataset)
        for name, counts in backgrounds.items():
            where = {"name": f"{name}-{event_type}", "datasets_names": [event_type]}
            everything.append(models.TemplateNPredModel(counts, levels[name], **where))
    joint = Datasets(datasets)
    joint.models = everything
    result, cost = timed(lambda: Fit().run(joint))
    if not result.success:
        raise click.ClickException(f"gammapy's fit failed:\n{result}")
    photons = sum(int(dataset.counts.data[dataset.mask.data].sum()) for dataset in datasets)
    description = (
        f"{photons:,} photons in pixels of {pixel}°, "
        f"{len(everything.parameters.unique_parameters.free_parameters)} free parameters, "
        f"Galactic norm {levels['galactic'].norm.value:.3f}; `Fit.run` alone {cost}"
    )
    return {place: summed_flux(result.models, names) for place, names in PLACES.items()}, description


def fit_with_fermifast(files: Files) -> dict[str, float]:
    table = fermifast.fit(
        [files.of_type("ft1", event_type) for event_type in EVENT_TYPES],
        known=files.catalog,
        templates=files.templates,
        target=[name for names in PLACES.values() for name in names],
        exposure=[files.of_type("exposure", event_type) for event_type in EVENT_TYPES],
        diffuse=files.diffuse,
        isotropic=[files.isotropic(event_type) for event_type in EVENT_TYPES],
        quiet=True,
    )
    fluxes = dict(table["name", "flux"].iterrows())
    return {place: sum(fluxes[name] for name in names) for place, names in PLACES.items()}


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--data", type=Path, default=_DATA, help="The real data of the tests.")
@click.option("--pixel", type=float, default=0.1, help="The side of gammapy's pixels. Default: 0.1°.")
@click.option("--peer-only", is_flag=True, help="Run only gammapy.")
def main(data: Path, pixel: float, peer_only: bool) -> None:
    """Compare fluxes and times. Fails unless they agree within 3% or one error, and `fit` is 10× as fast."""
    files = Files(data)
    if not (photons := files.of_type("ft1", EVENT_TYPES[0])).is_file():
        raise click.ClickException(f"the comparison with gammapy needs {photons}")
    # gammapy warns of each source outside the mask, and astropy of the cubes' old keywords.
    logging.getLogger("gammapy").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", FITSFixedWarning)
    if not peer_only:
        fit_with_fermifast(files)  # The first call imports what it needs.
        ours, our_cost = timed(lambda: fit_with_fermifast(files))
    (theirs, description), cost = timed(lambda: fit_with_gammapy(files, pixel))
    click.echo(f"gammapy {gammapy.__version__}: {cost}; {description}\n")
    click.echo("| Place | gammapy, /cm²/s above 1 GeV | `fit` |\n|---|---|---|")
    faults = []
    for place, (flux, error) in theirs.items():
        comparison = "" if peer_only else f"{ours[place]:.4g} ({ours[place] / flux - 1:+.1%})"
        click.echo(f"| {place} | {flux:.4g} ± {error:.2g} | {comparison} |")
        if not (peer_only or abs(ours[place] - flux) <= max(FLUX_TOLERANCE * flux, error)):
            faults.append(f"the fluxes of {place} disagree")
    if not peer_only:
        click.echo(f"\n`fit`: {our_cost}, {cost.wall / our_cost.wall:.1f}× as fast")
        if cost.wall < LEAST_SPEED_UP * our_cost.wall:
            faults.append(f"`fit` is not {LEAST_SPEED_UP}× as fast")
    if faults:
        raise click.ClickException("; ".join(faults))


if __name__ == "__main__":
    main(prog_name="python -m benches.gammapy_fit")
