"""Square images in the Lambert equal-area projection. The first axis rises north, the second east."""

import math
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..sky.frames import Floats, lonlat_to_vector

MAX_HALF_WIDTH = 128  # pixels on either side of the central one
# Points for each output pixel, along each axis. With four, the ripple of a flat map is under 1%.
OVERSAMPLING = 4
R68_OVER_SIGMA = math.sqrt(-2 * math.log(1 - 0.68))


class Image(NamedTuple):
    """The fraction of a source's flux in each pixel, and a pixel's side in degrees."""

    values: NDArray[np.float32]
    pixel: float


def _axes(ra: float, dec: float) -> Floats:
    """Unit vectors to the north, to the east and to the centre."""
    return lonlat_to_vector([ra, ra + 90, ra], [dec + 90, 0, dec])


def project(vectors: Floats, ra: float, dec: float) -> Floats:
    """Degrees north and east of a centre, along a new first axis."""
    north, east, towards = np.moveaxis(vectors @ _axes(ra, dec).T, -1, 0)
    return np.degrees(np.stack([north, east]) * np.sqrt(2 / np.maximum(1 + towards, 1e-12)))


def pixel_vectors(image: Image, ra: float, dec: float) -> Floats:
    """The direction of each pixel of an image that is centred on (ra, dec)."""
    offsets = np.radians(image.pixel) * (np.arange(len(image.values)) - len(image.values) // 2)
    north, east = np.meshgrid(offsets, offsets, indexing="ij")
    squared = np.minimum(north**2 + east**2, 4)
    shrink = np.sqrt(1 - squared / 4)
    return np.stack([north * shrink, east * shrink, 1 - squared / 2], axis=-1) @ _axes(ra, dec)


def resample(flux: Floats, vectors: Floats, ra: float, dec: float) -> Image:
    """Spread the flux of each pixel of a map, whose directions are `vectors`, over an image."""
    lit = flux > 0
    plane = project(vectors, ra, dec)
    centres, weights = plane[:, lit], flux[lit]
    down, across = (np.nan_to_num(np.gradient(plane, axis=axis)[:, lit]) for axis in (1, 2))
    side = float(np.median(np.maximum(np.hypot(*down), np.hypot(*across))))
    reach = float((np.abs(centres) + (np.abs(down) + np.abs(across)) / 2).max())
    pixel = max(side / 2, reach / (MAX_HALF_WIDTH - 1))
    half = min(math.ceil(reach / pixel) + 1, MAX_HALF_WIDTH)
    width, parts = 2 * half + 1, math.ceil(OVERSAMPLING * side / pixel)
    total = np.zeros(width * width)
    steps = (np.arange(parts) + 0.5) / parts - 0.5
    for i in steps:
        for j in steps:
            place = (centres + i * down + j * across) / pixel + half
            corner = place.astype(np.intp)
            (north, east), first = place - corner, corner[0] * width + corner[1]
            for shift, part in ((0, weights * (1 - north)), (width, weights * north)):
                total += np.bincount(first + shift, part * (1 - east), total.size)
                total += np.bincount(first + shift + 1, part * east, total.size)
    return _finished(total.reshape(width, width), pixel)


def draw(form: str, major: float, minor: float, angle: float) -> Image:
    """A uniform disk of these semi-axes, or a Gaussian of these sigmas. `angle` is east of north."""
    half, turn = MAX_HALF_WIDTH // 2, math.radians(angle)
    # A Gaussian has 0.03% of its flux beyond four sigmas.
    reach = min(max(major, minor) * (4 if form == "gaussian" else 1), 180)
    pixel, width = math.degrees(2 * math.sin(math.radians(reach) / 2)) / half, 2 * half + 1
    offsets = ((np.arange(width * OVERSAMPLING) + 0.5) / OVERSAMPLING - width / 2) * pixel
    north, east = offsets[:, None], offsets[None, :]
    chord = np.hypot(north, east)
    stretch = 2 * np.degrees(np.arcsin(np.minimum(np.radians(chord) / 2, 1))) / chord
    along = (north * math.cos(turn) + east * math.sin(turn)) / max(major, pixel / 2)
    athwart = (east * math.cos(turn) - north * math.sin(turn)) / max(minor, pixel / 2)
    squared = (along**2 + athwart**2) * stretch**2
    fine = np.exp(-squared / 2) if form == "gaussian" else squared <= 1
    return _finished(fine.reshape(width, OVERSAMPLING, width, OVERSAMPLING).mean(axis=(1, 3)), pixel)


def as_hdu(image: Image, ra: float, dec: float) -> fits.PrimaryHDU:
    """A FITS template: per steradian, with east to the left."""
    hdu = fits.PrimaryHDU((image.values[:, ::-1] / math.radians(image.pixel) ** 2).astype(np.float32))
    for axis, kind, centre, sign in ((1, "RA---ZEA", ra, -1), (2, "DEC--ZEA", dec, 1)):
        cards = {"CTYPE": kind, "CRVAL": centre, "CDELT": sign * image.pixel, "CUNIT": "deg"}
        for key, value in (cards | {"CRPIX": (len(image.values) + 1) / 2}).items():
            hdu.header[f"{key}{axis}"] = value
    hdu.header.update(LONPOLE=180.0, RADESYS="ICRS", BUNIT="sr-1")
    return hdu


def _finished(values: Floats, pixel: float) -> Image:
    """Without its empty border, summing to 1, and read-only, because images are shared."""
    middle = len(values) // 2
    half = max(int(np.abs(np.argwhere(values > 0) - middle).max()), 1)
    kept = values[middle - half : middle + half + 1, middle - half : middle + half + 1]
    result = (kept / kept.sum()).astype(np.float32)
    result.flags.writeable = False
    return Image(result, pixel)
