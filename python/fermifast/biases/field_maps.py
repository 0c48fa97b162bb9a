"""What an injected source is seen against: the background, the real sources, the exposure and the edge."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.field import SKY_AREA, pixel_size
from ..indexing.tree import Arrays
from ..response.drawing import bin_energies, energy_grid
from ..sky.frames import Floats
from ..sky.neighbours import floats, nearest
from ..sky.region import ALL_SKY, Region
from .scale import INDICES, between, rough_threshold, threshold_table
from .searching import Repeat

# The background's map is the finest with no more pixels than the whole sky at NSIDE 128.
NSIDES, MOST_PIXELS = (512, 256, 128), 12 * 128**2
MOST_EXPOSURE_POINTS = 12 * 16**2
# The photons that it takes for a finer map of counts to overrule a coarser one.
COUNT_PRIOR = 30.0
# Sources are found mostly by photons above this many MeV, where the plane is sharper than in the total.
SHARP_MEV = 1000.0
NEIGHBOURS = 4
# The widths over which real sources crowd a place, in units of the median photon's radius.
CROWDING_WIDTHS = (0.3, 0.07)


@dataclass(frozen=True)
class FieldMaps:
    """`arrays` come from `measure_maps`; `radius` is the median photon's, in degrees."""

    arrays: Arrays
    coverage: Region
    searched: Region
    radius: float

    @property
    def nside(self) -> int:
        return int(self.arrays["nside"][0])

    @property
    def has_exposure(self) -> bool:
        return len(self.arrays["exposure"]) > 0

    @property
    def sources(self) -> Arrays:
        """The real sources."""
        return dict(zip(("ra", "dec", "r95", "n_source"), self.arrays["sources"].T, strict=True))

    def pixels(self) -> tuple[np.ndarray, Floats, Floats]:
        """The map's pixels that lie in the searched sky, and their positions."""
        pixels = self.arrays["pixels"].astype(np.int64)
        ra, dec = _positions(self.nside, pixels)
        inside = self.searched.contains(ra, dec)
        inside |= ~inside.any()
        return pixels[inside], ra[inside], dec[inside]

    def ln_background(self, ra: Floats, dec: Floats) -> Floats:
        """ln of the photons per square degree."""
        import healpy as hp

        pixels = self.arrays["pixels"]
        rows = np.searchsorted(pixels, hp.ang2pix(self.nside, ra, dec, nest=True, lonlat=True))
        return self.arrays["background"][np.minimum(rows, len(pixels) - 1)].astype(float)

    def crowding(self, ra: Floats, dec: Floats) -> Floats:
        """ln(1 + real sources' photons over the background's), by (position, width)."""
        sources = self.sources
        numbers, angles = nearest(ra, dec, sources["ra"], sources["dec"], NEIGHBOURS)
        photons = np.append(sources["n_source"], 0)[numbers, None]
        width2 = 4 * (self.radius * np.array(CROWDING_WIDTHS)) ** 2
        density = (photons / (np.pi * width2) / (1 + angles[..., None] ** 2 / width2) ** 2).sum(axis=1)
        return np.log1p(density / np.exp(self.ln_background(ra, dec))[:, None])

    def rough_threshold(self, ln_background: Floats, index: Floats) -> Floats:
        """ln of about the photons that a source needs."""
        return rough_threshold(self.arrays["thresholds"], ln_background, index)

    def rough_flare_threshold(
        self, ln_background: Floats, sources: Arrays, windows: Sequence[float], duration: float
    ) -> Floats:
        """ln of about the photons, over the whole `duration`, at which one flare shows in its best window."""
        each = [
            self.rough_threshold(ln_background + np.log(window / duration), sources["index"])
            + np.log(sources["duty"] * duration / np.minimum(sources["flare_length"], window))
            for window in np.minimum(windows, duration)
        ]
        # A flare must also beat the source's own mean and straddles windows, which about doubles that.
        return np.min(each, axis=0) + np.log(2)

    def ln_exposure(self, ra: Floats, dec: Floats, index: Floats) -> Floats:
        """ln of a power law's photons per unit of flux."""
        table = self.arrays["exposure"]
        row, (column, right) = nearest(ra, dec, table[:, 0], table[:, 1])[0][:, 0], between(INDICES, index)
        return table[row, column + 2] * (1 - right) + table[row, column + 3] * right


def power_laws(edges: Floats, index: Floats) -> Floats:
    """Each source's fraction of its flux in each bin."""
    fractions = (bin_energies(edges) / edges[0]) ** (1 - index[:, None])
    return fractions / fractions.sum(axis=1, keepdims=True)


def measure_maps(search: Repeat, ts: float) -> Arrays:
    """Search the real photons, and map their background and exposure. `ts` is about what a source needs."""
    dataset, field = search.dataset, search.dataset.field
    nside = next(n for n in NSIDES if 12 * n * n * field.searched.area / SKY_AREA <= 1.001 * MOST_PIXELS)
    pixels = _core.Grid(nside, field.coverage, field.region, 0.0).pixels()
    ra, dec = _positions(nside, pixels)
    if search.fit is None:
        density = _counted_density(dataset, nside, ra, dec)
    else:
        energies = search.fit.energies
        by_energy = search.fit.background(ra, dec).astype(float)
        sharp = by_energy[:, energies >= min(SHARP_MEV, energies[len(energies) // 2])].sum(axis=1)
        density = sharp * (by_energy.sum() / sharp.sum()) / np.degrees(1) ** 2
    real = search.real()
    return {
        "nside": np.array([nside], np.int32),
        "pixels": pixels.astype(np.int32),
        "background": np.log(np.maximum(density, 1e-6)).astype(np.float32),
        "sources": np.column_stack([floats(real[name]) for name in ("ra", "dec", "r95", "n_source")]),
        "thresholds": threshold_table(dataset, search.method, ts),
        "exposure": _exposure_points(dataset, ra, dec),
    }


def evenly(count: int, most: int) -> np.ndarray:
    """Up to `most` of so many rows of a nested map, spread evenly but on no lattice."""
    if count <= most:
        return np.arange(count)
    steps = np.arange(most)
    return ((steps + steps * (np.sqrt(5) - 1) / 2 % 1) * (count / most)).astype(np.intp)


def _positions(nside: int, pixels: np.ndarray) -> tuple[Floats, Floats]:
    import healpy as hp

    return hp.pix2ang(nside, pixels, nest=True, lonlat=True)


def _counted_density(dataset: Dataset, finest: int, ra: Floats, dec: Floats) -> Floats:
    """Photons per square degree, on the smallest scale that has enough of them and exceeds their blur."""
    import healpy as hp

    coverage, size = dataset.selection.coverage, 12 * finest**2
    photons = hp.ang2pix(finest, dataset.column("ra"), dataset.column("dec"), nest=True, lonlat=True)
    counts, areas = np.bincount(photons, minlength=size).astype(float), np.zeros(size)
    covered = _core.Grid(finest, coverage, ALL_SKY, 0.0).pixels()
    areas[covered] = coverage.contains(*_positions(finest, covered)) * SKY_AREA / size
    density = np.full(len(ra), len(dataset) / coverage.area)
    for nside in (2**depth for depth in range(2, finest.bit_length())):
        if pixel_size(nside) > 0.25 * dataset.median_radius:
            around, weights = hp.get_interp_weights(nside, ra, dec, nest=True, lonlat=True)
            count, area = (
                (values.reshape(12 * nside**2, -1).sum(axis=1)[around] * weights).sum(axis=0)
                for values in (counts, areas)
            )
            density = (count + COUNT_PRIOR) / (area + COUNT_PRIOR / density)
    return density


def _exposure_points(dataset: Dataset, ra: Floats, dec: Floats) -> Floats:
    """Rows of RA, Dec, and ln of the photons per unit of flux for each of `INDICES`."""
    if (exposure := dataset.exposure) is None:
        return np.empty((0, 2 + len(INDICES)))
    rows = evenly(len(ra), MOST_EXPOSURE_POINTS)
    edges = energy_grid(dataset.selection.emin, dataset.selection.emax)
    values = exposure.at(ra[rows], dec[rows], bin_energies(edges)).sum(axis=1) @ power_laws(edges, INDICES).T
    known = np.isfinite(values).all(axis=1)
    return np.column_stack([ra[rows], dec[rows], np.log(np.maximum(values, 1e-3))])[known]
