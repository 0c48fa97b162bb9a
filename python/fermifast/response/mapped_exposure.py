"""Exposure from maps such as gtexpcube2's.

A map over the area of its event types is a livetime, which changes only slowly with energy. That is what
is interpolated, and held constant beyond the map's energies; the area then divides it among the types.
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import ArrayLike

from ..errors import InputError
from ..io.cubes import Cube, find_cube, open_fits
from ..io.event_classes import ALL_TYPES, partition_of, plain_types, type_names
from ..io.exposure_tables import exposure_hdus
from ..photons.dataset import Selection
from ..runtime import notice
from ..sky.frames import Floats, lonlat_to_vector, vector_to_lonlat
from .agreement import check_cuts, check_zenith_stated, phase_scale, time_scale
from .area import linear_weights
from .drawing import displace
from .livetime import directions
from .loading import Response

_WHAT = "exposure map"
# No instrument has less at its best place and energy, and no model of the sky's brightness has more.
_LEAST_CM2_S = 1.0
_FIELD_SAMPLES = 4000


@dataclass(frozen=True)
class _Part:
    """A map, the factor that turns each plane into a livetime, and the response's types that it is for."""

    cube: Cube
    to_livetime: Floats
    serves: np.ndarray


class MapExposure:
    """One map, or several for different event types."""

    def __init__(self, sources: list[Any], selection: Selection, response: Response) -> None:
        cubes = [_read(source) for source in sources]
        stated = [check_cuts(cube.label, cube.header, selection) for cube in cubes]
        masks, uncut = [cuts.event_types for cuts in stated], []
        self.origin = ", ".join(cube.label for cube in cubes)
        self._area = response.area
        self._parts = []
        whole = replace(response.area, kept=np.ones(len(response.types)))
        by_map = _type_fractions(self.origin, masks, selection, response)
        for cube, cuts, fractions in zip(cubes, stated, by_map, strict=True):
            if fractions.any():
                scale = _unit_scale(cube) * time_scale(cube.label, cube.gti, selection)
                scale *= phase_scale(cube.label, cube.header, selection)
                area = fractions @ whole.mean(cube.energies)
                self._parts.append(_Part(cube, scale / np.where(area > 0, area, np.inf), fractions > 0))
                _check_reach(cube, selection)
                uncut += [cube.label] if cuts.zmax is None else []
        check_zenith_stated(uncut, selection)
        self.knows_types = not all(part.serves[response.area.kept > 0].all() for part in self._parts)

    def at(self, ra: ArrayLike, dec: ArrayLike, energies: ArrayLike) -> Floats:
        """cm² s, as (direction, type, energy)."""
        lon, lat = directions(ra, dec)
        area = self._area.mean(energies)
        result = np.zeros((len(lon), *area.shape))
        for part in self._parts if len(lon) else ():
            stencil = part.cube.grid.stencil(lon, lat)
            weights = linear_weights(np.log(part.cube.energies), np.log(energies)) * part.to_livetime
            livetime = np.zeros((len(lon), area.shape[1]))
            for plane in np.flatnonzero(weights.any(axis=0)):
                values = stencil.apply(part.cube.planes[plane, stencil.rows].ravel())
                livetime += np.outer(
                    np.where((values >= 0) & (values < np.inf), values, np.nan), weights[:, plane]
                )
            result += livetime[:, None, :] * (part.serves[:, None] * area)
        return result


def _read(source: Any) -> Cube:
    if isinstance(source, Table):
        return find_cube(exposure_hdus(source), "the exposure table", _WHAT)
    if hasattr(source, "to_hdulist"):  # a gammapy map
        return find_cube(source.to_hdulist(), "the exposure map", _WHAT)
    with open_fits(source, _WHAT) as hdus:
        return find_cube(hdus, str(source), _WHAT)


def _type_fractions(label: str, masks: list[int], selection: Selection, response: Response) -> list[Floats]:
    """For each map, how much of each of the response's types the maps that serve that type hold together."""
    joined, kept = reduce(or_, masks), response.area.kept
    if sum(masks) != joined or partition_of(joined) is None:
        names = ", ".join(map(type_names, masks))
        raise InputError(f"{label}: several maps must be for different event types of one kind, not {names}")
    bits = np.array(response.type_bits)
    if partition_of(joined) == bits.sum():
        if (joined & bits)[kept > 0].all():
            return [(mask & bits > 0) * float((mask & bits > 0) @ kept > 0) for mask in masks]
    elif plain_types(joined) == ALL_TYPES:
        return [np.ones(len(bits))] * len(masks)
    elif joined == selection.event_types:
        return [kept] * len(masks)
    photons = "of all types" if selection.event_types == ALL_TYPES else type_names(selection.event_types)
    raise InputError(
        f"{label}: is for {type_names(joined)} only, but the photons are {photons}; "
        "give a map for each type, or use --evtype"
    )


def _unit_scale(cube: Cube) -> float:
    unit = units.Unit(cube.unit or "cm2 s", parse_strict="silent")
    if isinstance(unit, units.UnrecognizedUnit):
        return 1.0
    if not unit.is_equivalent("cm2 s"):
        raise InputError(f"{cube.label}: is in {cube.unit}, so it is not an exposure map")
    return float(unit.to("cm2 s"))


def _check_reach(cube: Cube, selection: Selection) -> None:
    """Refuse a map that misses the field, and mention one that misses part of the field or of the band."""
    *centre, radius = selection.coverage.bounding_circle()
    # A sunflower's pattern fills the circle evenly.
    steps = np.arange(_FIELD_SAMPLES)
    chord = 2 * np.sin(np.radians(radius) / 2) * np.sqrt(steps / _FIELD_SAMPLES)
    centres = np.broadcast_to(lonlat_to_vector(*centre), (_FIELD_SAMPLES, 3))
    ra, dec = vector_to_lonlat(displace(centres, chord, steps * np.pi * (3 - np.sqrt(5)) % (2 * np.pi)))
    inside = selection.coverage.contains(ra, dec) | (steps == 0)
    stencil = cube.grid.stencil(ra[inside], dec[inside])
    values = stencil.apply(cube.planes[len(cube.energies) // 2, stencil.rows].ravel())
    known = np.isfinite(values)
    if not known.any() and not selection.coverage.is_all_sky:
        raise InputError(f"{cube.label}: does not cover the photons' field, {selection.coverage}")
    if known.any() and values[known].max() < _LEAST_CM2_S:
        raise InputError(f"{cube.label}: has no exposure in the photons' field; is it an exposure map?")
    if known.mean() < 0.99:
        notice(f"{cube.label}: covers {known.mean():.0%} of the field; sources beyond it get no flux")
    low, high = cube.energies[[0, -1]]
    if selection.emin < 0.8 * low or selection.emax > 1.25 * high:
        notice(f"{cube.label}: covers {low:.0f} to {high:.0f} MeV; beyond, it follows the effective area")
