"""The sky that two catalogues share, and false positions in it, whose matches can only be chance."""

import numpy as np

from ..errors import InputError
from ..runtime import notice
from ..sky.frames import (
    Floats,
    galactic_to_icrs,
    icrs_to_galactic,
    lonlat_to_vector,
    separation,
    vector_to_lonlat,
)
from ..sky.region import ALL_SKY, WHOLE_SKY_DEG2, Region, parse_region, shape
from .neighbours import LEAST_RADIUS
from .sources import Sources

MIN_TO_FLIP = 200  # one flip of fewer sources gives too few chance distances
SHIFTED_POSITIONS = 20_000  # in all, where there are fewer sources
MAX_SHIFTS = 200  # per source
LEAST_SHIFT = 1.0  # deg; a shorter one could leave a source beside its own counterpart
PATCH_FRACTION = 0.25  # of the sky; a wider spread of sources is taken for the whole sky
PATCH_CHANCE = 1e-3
_ATTEMPTS = 30


def shared_field(catalog: Sources, reference: Sources, region: str | Region | None) -> Region:
    """The sky that both cover, within `region`."""
    field = ALL_SKY if region is None else parse_region(region)
    for sources in (catalog, reference):
        own = sources.field
        if own is None and field.is_all_sky and (sources is reference or reference.field in (None, ALL_SKY)):
            own = patch_around(sources)
            if own is not None:
                notice(
                    f"{sources.label} states no field but fills only {own}; if that is wrong, give --region"
                )
        field = field.intersection(own or ALL_SKY)
    if field.is_empty:
        within = "" if region is None else f" within {region}"
        raise InputError(f"{catalog.label} and {reference.label} cover no sky in common{within}")
    return field


def patch_around(sources: Sources) -> Region | None:
    """The circle that holds the sources, if they are too close together to be a sample of the whole sky."""
    count = len(sources)
    if count < 3:
        return None
    vectors = lonlat_to_vector(sources.ra, sources.dec)
    centre = vectors.mean(axis=0)
    if np.linalg.norm(centre) < 1 - 2 * PATCH_FRACTION:
        return None
    # Ever shorter steps towards the farthest source lead to the centre of the smallest circle.
    for step in range(2, 200):
        centre += (vectors[np.argmin(vectors @ centre)] - centre) / step
    ra, dec = (round(float(angle), 2) for angle in vector_to_lonlat(centre))
    # The outermost of n sources falls short of the edge by about 1/n of the radius.
    radius = min(separation(ra, dec, sources.ra, sources.dec).max() * (1 + 1 / count) + LEAST_RADIUS, 180)
    fraction = (1 - np.cos(np.radians(radius))) / 2
    if fraction > PATCH_FRACTION or count**2 * fraction ** (count - 1) > PATCH_CHANCE:
        return None
    return shape("circle", [ra, dec, round(radius, 2)])


def false_positions(ra: Floats, dec: Floats, field: Region) -> tuple[Floats, Floats, str]:
    """RA and Dec of shape (sources, copies), and how they were made: 'flip' or 'shift'.

    The flip changes the signs of l and b. Where that would leave the field, or the sources are few, each is
    moved to many other longitudes in the field. Both keep the crowding towards the Galactic plane.
    """
    glon, glat = icrs_to_galactic(ra, dec)
    flipped_ra, flipped_dec = galactic_to_icrs(-glon, -glat)
    wide = field.area > PATCH_FRACTION * WHOLE_SKY_DEG2
    if len(ra) >= MIN_TO_FLIP and wide and field.contains(flipped_ra, flipped_dec).all():
        return flipped_ra[:, None], flipped_dec[:, None], "flip"
    # Drawing in order of position makes the result independent of the order of the rows.
    order = np.lexsort((ra, dec))
    shifted = _shifted(ra[order], dec[order], field)[:, np.argsort(order)]
    return shifted[0], shifted[1], "shift"


def _shifted(ra: Floats, dec: Floats, field: Region) -> Floats:
    copies = int(np.clip(SHIFTED_POSITIONS // max(len(ra), 1), 1, MAX_SHIFTS))
    from_ra, from_dec = np.repeat(ra, copies), np.repeat(dec, copies)
    from_glat = icrs_to_galactic(from_ra, from_dec)[1]
    *centre, radius = field.bounding_circle()
    glon, glat = icrs_to_galactic(*centre)
    south, north = np.sin(np.radians(np.clip([glat - radius, glat + radius], -90, 90)))
    holds_pole = abs(glat) + radius >= 90
    reach = (
        180 if holds_pole else np.degrees(np.arcsin(np.sin(np.radians(radius)) / np.cos(np.radians(glat))))
    )

    rng = np.random.default_rng(0)
    result = np.empty((2, len(from_ra)))
    waiting = np.arange(len(from_ra))
    for attempt in range(10 * _ATTEMPTS):
        # A source whose line of latitude has no room in the field may go anywhere in it.
        anywhere = np.degrees(np.arcsin(rng.uniform(south, north, len(waiting))))
        latitude = from_glat[waiting] if attempt < _ATTEMPTS else anywhere
        new = np.array(galactic_to_icrs(glon + rng.uniform(-reach, reach, len(waiting)), latitude))
        result[:, waiting] = new
        moved = separation(from_ra[waiting], from_dec[waiting], *new) > min(LEAST_SHIFT, radius / 4)
        waiting = waiting[~(moved & field.contains(*new))]
        if not len(waiting):
            break
    return result.reshape(2, len(ra), copies)
