"""Recognising, from the photons alone, that they were cut out of a larger sky.

A cut-out is a simple shape that the photons fill right up to a sharp edge. A sparse sky leaves no
significant void; a short exposure, a lone source and the Galactic plane fade away instead of stopping.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime import notice
from ..sky.arcs import tangents
from ..sky.enclosing import Outline, enclosing_box, enclosing_circle, enclosing_polygon
from ..sky.frames import Floats, lonlat_to_vector, vector_to_lonlat
from ..sky.region import DEG2_PER_SR, Region

Fit = Callable[[Floats, float], Outline | None]

MIN_PHOTONS = 100
SAMPLE_PHOTONS = 40_000
# In natural logarithms of the likelihood: what a shape must gain, and what each of its numbers costs.
MIN_GAIN, PARAMETER_COST = 20.0, 3.0
# The rim is this outermost fraction of the area. Where the exposure fades linearly to nothing, the rim has a
# tenth of the median density; a cut through the steepest diffuse emission leaves about half.
RIM_FRACTION, MIN_RIM_DENSITY, MIN_RIM_PHOTONS = 0.1, 0.3, 8
MAX_CELLS, PROBES = 100, 3000
# Fine cells show voids; coarse ones are needed to expect photons in each cell's part of the rim.
PHOTONS_PER_FINE_CELL, PHOTONS_PER_CELL = 8, 25
MAX_EMPTY_CELLS, MAX_EMPTY_RIM = 0.1, 0.4
FITS: tuple[Fit, ...] = (
    enclosing_circle,
    partial(enclosing_box, galactic=False),
    partial(enclosing_box, galactic=True),
    enclosing_polygon,
)
PASS_ROWS = 1 << 18


class Everything(NamedTuple):
    """The photons behind a sample: their number, and a call that shows a visitor their RA and Dec in runs."""

    size: int
    show: Callable[[Callable[[np.ndarray, np.ndarray], None]], None]


def infer_coverage(
    ra: np.ndarray, dec: np.ndarray, stated: Region, everything: Everything | None = None
) -> Region | None:
    """The patch that the photons clearly fill, if it is smaller than the `stated` sky. Gives notice of it.

    With `everything`, the directions are a sample of it.
    """
    if len(ra) < MIN_PHOTONS:
        return None
    step = -(-len(ra) // SAMPLE_PHOTONS)
    vectors = lonlat_to_vector(ra[::step], dec[::step])
    candidates: list[tuple[float, Fit, int, Region]] = []
    for fit in FITS:
        if fit is enclosing_polygon:
            smallest = min((candidate[-1].area for candidate in candidates), default=stated.area)
            outline = enclosing_polygon(vectors, 0.0, to_beat=smallest)
        else:
            outline = fit(vectors, 0.0)
        if outline and not (region := stated.intersection(outline.region)).is_empty:
            gain = len(vectors) * np.log(stated.area / region.area) - PARAMETER_COST * outline.parameters
            candidates.append((gain, fit, outline.parameters, region))
    if not candidates:
        return None
    gain, fit, parameters, region = max(candidates, key=lambda candidate: candidate[0])
    if gain < MIN_GAIN:
        return None
    rim = _sharp_rim(vectors, region, parameters)
    if rim is None:
        if region.area < stated.area / 2:
            notice(
                f"the photons reach only {region.area / stated.area:.2%} of {stated}, but fill no simple "
                "shape to a sharp edge; if they were cut out of the sky, give the shape with --coverage"
            )
        return None
    depth, count = rim
    # A bright source swells the gain; what counts is the photons missing at the density of the edge.
    missing = count / RIM_FRACTION * (stated.area / region.area - 1)
    if stated.area < 2 * region.area:
        missing = min(missing, _missing_nearby(vectors, region, stated))
    if missing < MIN_GAIN + PARAMETER_COST * parameters:
        return None
    everything = everything or Everything(len(ra), lambda visit: visit(ra, dec))
    is_whole = everything.size == len(vectors)
    if not is_whole:
        vectors = _outermost(everything, region, 30 * depth / count, vectors)
    # The true edge lies beyond the last photon by about one photon's fraction of the rim.
    outline = fit(vectors, float(f"{depth / count:.1g}") if is_whole else 0.0)
    if outline is None or (region := stated.intersection(outline.region)) == stated:
        return None
    notice(f"the photons fill only {region}, which is taken as the covered sky; --coverage overrides this")
    return region


def _outermost(everything: Everything, region: Region, depth: float, sample: Floats) -> Floats:
    """The sample, with all photons near or beyond its outline, so that the fit is the fit to all."""
    found = [sample]

    def visit(ra: np.ndarray, dec: np.ndarray) -> None:
        for start in range(0, len(ra), PASS_ROWS):
            lon, lat = ra[start : start + PASS_ROWS], dec[start : start + PASS_ROWS]
            outer = ~region.contains(lon, lat, margin=-depth)
            found.append(lonlat_to_vector(lon[outer], lat[outer]))

    everything.show(visit)
    return np.concatenate(found)


def _spread(region: Region, count: int) -> Floats:
    """About so many directions, spread evenly over a region: a Fibonacci spiral on its bounding circle."""
    ra, dec, radius = region.bounding_circle()
    height = 1 - np.cos(np.radians(radius))
    total = int(count * min(2 * np.pi * height * DEG2_PER_SR / region.area, 200))
    z = 1 - height * (np.arange(total) + 0.5) / total
    turn, across = np.pi * (3 - np.sqrt(5)) * np.arange(total), np.sqrt(1 - z * z)
    axis = lonlat_to_vector(ra, dec)
    points = np.column_stack([across * np.cos(turn), across * np.sin(turn), z]) @ [*tangents(axis), axis]
    return points[region.contains(*vector_to_lonlat(points))]


def _per_cell(points: Floats, centres: Floats) -> np.ndarray:
    """The number of points nearest to each centre."""
    cells = [(points[at : at + 1024] @ centres.T).argmax(axis=1) for at in range(0, len(points), 1024)]
    return np.bincount(np.concatenate([np.empty(0, int), *cells]), minlength=len(centres))


def _missing_nearby(vectors: Floats, region: Region, stated: Region) -> float:
    """The photons due in the stated sky outside the region, each part at the density next to it.

    Under an uneven exposure, an outline cuts corners just where there are few photons to miss.
    """
    probes = _spread(stated, 4 * PROBES)
    inside = region.contains(*vector_to_lonlat(probes))
    centres = _spread(region, min(MAX_CELLS, len(vectors) // PHOTONS_PER_CELL))
    per_probe = _per_cell(vectors, centres) / np.maximum(_per_cell(probes[inside], centres), 1)
    return float(per_probe @ _per_cell(probes[~inside], centres))


def _sharp_rim(vectors: Floats, region: Region, parameters: int) -> tuple[float, int] | None:
    """The rim's depth in degrees and its photons, if they fill the region and stop sharply at its edge."""
    probes = _spread(region, PROBES)
    fine, coarse = (
        _spread(region, min(MAX_CELLS, len(vectors) // each))
        for each in (PHOTONS_PER_FINE_CELL, PHOTONS_PER_CELL)
    )
    if len(probes) < PROBES / 10 or not len(fine) or not len(coarse):
        return None
    areas, counts = _per_cell(probes, fine) / len(probes), _per_cell(vectors, fine)
    # Photons in the whole region at the median density, which bright sources do not sway.
    typical = np.median(counts[areas > 0] / areas[areas > 0])
    if not typical or areas[counts == 0].sum() > MAX_EMPTY_CELLS + areas @ np.exp(-typical * areas):
        return None
    probe_depth = region.edge_distance(*vector_to_lonlat(probes))
    depth = float(np.quantile(probe_depth, RIM_FRACTION))
    rim = vectors[region.edge_distance(*vector_to_lonlat(vectors)) <= depth]
    rim_areas = _per_cell(probes[probe_depth <= depth], coarse)
    if rim_areas[_per_cell(rim, coarse) == 0].sum() > MAX_EMPTY_RIM * rim_areas.sum():
        return None
    # The photons that fixed the shape lie on its edge whatever the density there. The square root guards
    # against chance, since in a thin sample the outline falls where a fading density is not yet low.
    count, least = len(rim) - parameters, MIN_RIM_DENSITY * typical * RIM_FRACTION
    return (depth, count) if count >= max(MIN_RIM_PHOTONS, least + 3 * np.sqrt(least)) else None
