"""HEALPix's rings, against healpy."""

import healpy as hp
import numpy as np
import pytest

from fermifast.sky.rings import interpolation, ring_vectors


@pytest.mark.parametrize(
    ("nside", "nested"), [(1, True), (2, True), (64, True), (1, False), (3, False), (64, False)]
)
def test_interpolation_is_healpys(nside, nested):
    rng = np.random.default_rng(nside)
    lon = np.r_[rng.uniform(0, 360, 4000), 0, 10, 0, 359.999]
    lat = np.r_[rng.uniform(-90, 90, 4000), 90, -90, 0, 89.9]
    values = rng.random(12 * nside**2)
    pixels, weights = interpolation(nside, lon, lat, nested)
    wanted = hp.get_interp_val(values, lon, lat, nest=nested, lonlat=True)
    np.testing.assert_allclose((values[pixels] * weights).sum(axis=0), wanted, atol=1e-9)


@pytest.mark.parametrize("nside", [1, 3, 16])
def test_vectors_are_healpys(nside):
    pixels = np.arange(12 * nside**2)
    np.testing.assert_allclose(ring_vectors(nside, pixels).T, hp.pix2vec(nside, pixels), atol=1e-12)
