import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import fermifast
from fermifast.io.healpix_maps import read_map, write_map
from fermifast.sky.region import parse_region

Map = pytest.importorskip("gammapy.maps").Map


def centres(ours):
    pixels = np.arange(12 * ours.nside**2) if ours.pixels is None else ours.pixels
    return pixels, SkyCoord(*healpy.pix2ang(ours.nside, pixels, nest=True, lonlat=True), unit="deg")


@pytest.mark.parametrize(
    "region",
    ["all-sky", "circle(359,-40,6)", "galactic box(20,32,40,45)"],
)
def test_gammapy_and_healpy_read_what_detect_writes(tmp_path, region):
    sky = fermifast.simulate(
        weeks=1 if region == "all-sky" else 20, region=region, sources=0, seed=2, quiet=True
    )
    paths = {"map": tmp_path / "ts.fits", "glow": tmp_path / "background.fits"}
    fermifast.detect(
        sky.photons,
        exposure=sky.exposure,
        emin="10GeV",
        emax="100GeV",
        nside=64,
        coverage=region,
        quiet=True,
        **paths,
    )

    ours, theirs = read_map(paths["map"]), Map.read(paths["map"])
    pixels, where = centres(ours)
    assert list(ours.columns) == ["TS", "SIGMA"] and np.nanmax(ours.columns["TS"]) > 1
    np.testing.assert_array_equal(theirs.get_by_coord(where), Table.read(paths["map"])["TS"])
    planes = healpy.read_map(paths["map"], field=(0, 1), nest=True)
    np.testing.assert_array_equal(planes[:, pixels], list(ours.columns.values()))

    ours, theirs = read_map(paths["glow"]), Map.read(paths["glow"])
    pixels, where = centres(ours)
    cube, axis = np.array(list(ours.columns.values())), theirs.geom.axes["energy"]
    assert (np.isfinite(cube) == parse_region(region).contains(where.ra.deg, where.dec.deg)).all()
    assert (theirs.unit, axis.interp) == (u.Unit("cm-2 s-1 MeV-1 sr-1"), "log")
    np.testing.assert_allclose(axis.edges.to_value("MeV"), ours.meta["BANDS"])
    for energy, plane in zip(axis.center, cube, strict=True):
        np.testing.assert_allclose(
            theirs.get_by_coord({"skycoord": where, "energy": energy}), plane, rtol=1e-6
        )
    np.testing.assert_array_equal(healpy.read_map(paths["glow"], field=None, nest=True)[:, pixels], cube)


@pytest.mark.parametrize("pixels", [np.array([700, 3, 41]), np.arange(768)[::-1]])
def test_gammapy_reads_a_map_with_a_unit(tmp_path, pixels):
    write_map(tmp_path / "map.fits", 8, pixels, {"SENSITIVITY": (pixels + 1.0) / u.cm**2 / u.s}, {})
    theirs = Map.read(tmp_path / "map.fits")
    assert theirs.unit == u.Unit("cm-2 s-1")
    where = healpy.pix2ang(8, pixels, nest=True, lonlat=True)
    np.testing.assert_array_equal(theirs.get_by_coord(where), pixels + 1)
