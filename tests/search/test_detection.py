"""What both methods of `detect` share."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack

import fermifast
from fermifast.io.healpix_maps import read_map
from fermifast.sky.frames import separation

both = pytest.mark.parametrize("method", ["flat", "deep"])
COMMON = ["name", "ra", "dec", "glon", "glat", "r95", "ts", "sigma", "n_photons", "flags"]


@both
def test_a_catalogue_with_its_map_and_matches(field, run, method, tmp_path):
    field.write(tmp_path / "truth.ecsv")
    options = ["--method", method, "--match", tmp_path / "truth.ecsv", "--map", tmp_path / "ts.fits"]
    found = run("detect", field.photons, *options)
    assert found.colnames[: len(COMMON)] == COMMON
    assert found["ra"].unit == found["r95"].unit == u.deg
    assert "flux" not in found.colnames
    assert sorted(found["match_name"]) == sorted(field["name"])
    assert (np.diff(found["ts"]) < 0).all()
    assert found["name"][0][:12] in ("FF J1000.0+3", "FF J1000.0+2", "FF J0959.9+3", "FF J0959.9+2")
    assert [row["match_name"] for row in found if "edge" in row["flags"]] == ["rim"]
    assert (found.meta["METHOD"], found.meta["IRF"], found.meta["EMIN"]) == (method, "P8R3_SOURCE_V3", 1000)
    ts = read_map(tmp_path / "ts.fits").at(found["ra"], found["dec"], "TS")
    assert ((ts > 0.3 * found["ts"]) & (ts < 1.2 * found["ts"])).all()


@both
def test_a_region_limits_the_search_and_not_the_photons(field, run, method):
    whole = run("detect", field.photons, "--method", method)
    (part,) = run("detect", field.photons, "--method", method, "--region", "circle(152.5,31.5,0.4)")
    same = whole[separation(whole["ra"], whole["dec"], 152.5, 31.5).argmin()]
    # The deep glow is a little higher, since it holds the sources far outside the region.
    assert part["ts"] == pytest.approx(same["ts"], rel=1e-3 if method == "flat" else 0.15)
    assert part["n_photons"] == pytest.approx(same["n_photons"], abs=2)
    assert "edge" not in part["flags"]


@both
def test_a_stated_coverage_has_no_false_edge(field, run, method, distances):
    found = run("detect", field.photons, "--method", method, "--coverage", "box(149,154,28,33)")
    assert len(found) == 2
    assert distances(found, field).max() < 0.05


@pytest.mark.parametrize("option", ["save_background", "glow"])
def test_the_saved_background_is_the_simulated_one(field, tmp_path, option):
    fermifast.detect(field.photons, exposure=field.exposure, quiet=True, **{option: tmp_path / "saved.fits"})
    cube = read_map(tmp_path / "saved.fits")
    edges = np.array(cube.meta["BANDS"])
    per_bin = np.array([np.mean(plane) for plane in cube.columns.values()]) * np.diff(edges)
    # 4.2e-7 photons/cm²/s/sr above 1 GeV, with index 2.55.
    expected = -4.2e-7 * np.diff((edges / 1000) ** -1.55)
    assert per_bin.sum() == pytest.approx(expected.sum(), rel=0.1)
    assert per_bin[8:].sum() == pytest.approx(expected[8:].sum(), rel=0.5)


@pytest.mark.parametrize("angle", [30, 120])
def test_the_ellipse_points_east_of_north(angle):
    """Photons strung along a line leave the position uncertain along it. Galactic north is 70° away here."""
    centre = SkyCoord(250, 40, unit="deg")
    options = {"sources": "none", "glow": "isotropic", "photons": 600, "emin": 3000, "quiet": True}
    photons = fermifast.simulate(region="circle(250,40,5)", **options).photons
    string = photons[:40].copy()
    offsets = np.repeat([-0.07, 0.07], 20) * u.deg
    along = centre.directional_offset_by(angle * u.deg, offsets)
    string["RA"], string["DEC"] = along.ra.deg * u.deg, along.dec.deg * u.deg
    string["ENERGY"] = np.tile(np.geomspace(3500, 8000, 20), 2) * u.MeV
    both_parts = vstack([Table(photons[40:], meta={}), Table(string, meta={})], metadata_conflicts="silent")
    both_parts.meta = photons.meta
    (found,) = fermifast.detect(both_parts, quiet=True)
    assert found["semi_major"] > 1.1 * found["semi_minor"]
    assert found["position_angle"] % 180 == pytest.approx(angle, abs=10)
