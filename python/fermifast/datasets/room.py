"""Whether the cells of some photons, and a model of them, will fit in memory."""

import numpy as np

from ..errors import InputError
from ..indexing.cells import Cells
from ..indexing.tree import Arrays
from ..photons import limits
from ..photons.dataset import Selection
from .field import SKY_AREA

# The whole sky's background in one energy bin: its maps, a diffuse model, and the counts that fit them.
BACKGROUND_BYTES_PER_BIN = 12_000_000
# The scans' maps of the whole sky, and the libraries that are loaded later.
SCAN_BYTES, LIBRARY_BYTES = 200_000_000, 150_000_000
# The photons' density is taken as even within each of so many equal zones of sin Dec, and of RA.
ZONES = 90, 180
# Zones that hold like numbers of photons are taken together, in so many steps for each factor of e.
DENSITY_STEPS = 4


def expected_cells(cells: Cells, type_bits: tuple[int, ...], sample: Arrays, photons: float) -> np.ndarray:
    """By energy bin, about how many cells so many photons occupy. Crowding within a zone only lessens it."""
    sizes, (emin, emax, bins) = cells.sizes(), cells.band
    edges = np.geomspace(emin, emax, bins + 1)
    has_type = sample["event_type"][:, None] & np.array([*type_bits, 0xFFFF]) > 0
    kind = np.where(has_type.any(axis=1), has_type.argmax(axis=1), len(type_bits))
    channel = edges[1:-1].searchsorted(sample["energy"], "right") * sizes.shape[1] + kind
    by_channel = np.bincount(channel, minlength=sizes.size) * (photons / len(kind))
    places = np.sin(np.radians(sample["dec"])), sample["ra"]
    by_zone = np.histogram2d(*places, ZONES, [(-1, 1), (0, 360)])[0]
    by_zone = by_zone[by_zone > 0]
    steps = (DENSITY_STEPS * np.log(by_zone)).astype(int)
    area, fraction = (
        np.bincount(steps) * (4 * np.pi / np.prod(ZONES)),
        np.bincount(steps, by_zone) / len(kind),
    )
    slots = area[area > 0, None] / sizes.ravel() ** 2
    occupied = slots * -np.expm1(-fraction[area > 0, None] * by_channel / slots)
    return np.asarray(occupied.sum(axis=0).reshape(sizes.shape).sum(axis=1))


def check_room(
    cells: Cells,
    selection: Selection,
    type_bits: tuple[int, ...],
    sample: Arrays,
    photons: float,
    bytes_per_photon: float = 0.0,
) -> None:
    """Refuse a job that cannot fit, with the lower energy limit that would.

    `bytes_per_photon` is what reading takes besides the cells.
    """
    edges = np.geomspace(*cells.band[:2], cells.band[2] + 1)
    sky = selection.coverage.area / SKY_AREA
    by_bin = limits.POINT_BYTES * expected_cells(cells, type_bits, sample, photons)
    by_bin += bytes_per_photon * photons * np.histogram(sample["energy"], edges)[0] / len(sample["energy"])
    from_bin = (
        np.cumsum((by_bin + sky * BACKGROUND_BYTES_PER_BIN)[::-1])[::-1] + sky * SCAN_BYTES + LIBRARY_BYTES
    )
    if from_bin[0] <= (free := limits.available_memory()):
        return
    advice = "keep less with --tmin and --tmax, or --coverage"
    if (fits := from_bin <= 0.9 * free).any():
        advice = f"--emin {limits.rounded_up(edges[fits.argmax()]):g} would fit, or {advice}"
    raise InputError(
        f"about {photons:,.0f} photons pass the cuts, and their search needs {from_bin[0] / 1e9:.3g} GB of "
        f"memory where {free / 1e9:.3g} GB is free; {advice}"
    )
