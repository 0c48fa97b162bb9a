"""How much the deep method finds, and whether its errors are honest."""

import numpy as np
import pytest
from astropy.table import Table

import fermifast


def score(found, reference):
    """The matched table, and which of its rows count against the purity."""
    matched = fermifast.compare(found, reference, radius=0.2, quiet=True)
    extended = np.char.find(np.ma.filled(matched["flags"], "").astype(str), "extended") >= 0
    return matched, ~np.asarray(matched["matched"]) & ~extended


def test_2fhl_with_the_catalogues_own_event_types(data, run):
    found = run("detect", data / "photons" / "2fhl" / "ft1.fits.gz", "--psf-types", "fb")
    matched, false = score(found, data / "catalogs" / "2fhl.fit.gz")
    summary = matched.meta["summary"]
    # The targets are 305, 95% and 0.2′. Rounding differs between processors, and moves rows across TS 25.
    assert summary["matched"] >= 303
    assert summary["matched"] / (summary["matched"] + false.sum()) >= 0.945
    assert summary["median_separation"] < 0.21 / 60


def test_2fhl_with_psf_types(data, run):
    """2FHL was fitted front/back, so other faint sources pass the threshold here. Most are in 4FGL."""
    found = run("detect", data / "photons" / "2fhl" / "ft1.fits.gz")
    matched, absent = score(found, data / "catalogs" / "2fhl.fit.gz")
    _, unknown = score(found, data / "catalogs" / "4fgl-dr4.fit.gz")
    assert matched["matched"].sum() >= 295
    assert (absent & unknown).sum() <= 0.03 * np.count_nonzero(found["shape"] == "point")


def test_smc(data, run):
    found = run("detect", data / "photons" / "smc" / "ft1.fits.gz")
    matched, false = score(found, data / "catalogs" / "4fgl-dr1.fit.gz")
    assert matched["matched"].sum() >= 22
    assert false.sum() <= 3


def test_the_galactic_centre(data, run):
    found = run("detect", data / "photons" / "galactic-centre" / "ft1.fits.gz")
    in_3fhl, in_4fgl = (score(found, data / "catalogs" / f"{n}.fit.gz")[0] for n in ("3fhl", "4fgl-dr1"))
    assert in_3fhl["matched"].sum() >= 18
    assert (~in_3fhl["matched"] & ~in_4fgl["matched"]).sum() <= 4


def test_a_flare_wider_than_its_cone_is_one_source(data, run, distances):
    found = run("detect", data / "photons" / "cta102" / "ft1.fits")
    assert len(found) <= 2
    assert distances(found, {"ra": [338.152], "dec": [11.731]})[0] < 0.05


@pytest.mark.parametrize(("emin", "flux"), [(1000, 1.5e-9), (100, 2e-8)])
def test_errors_match_the_scatter(emin, flux, tmp_path):
    ra, dec = (axis.ravel() for axis in np.meshgrid(np.arange(-5, 6) * 4.0 + 180, np.arange(-4, 5) * 4.0))
    sources = Table(
        {"ra": ra, "dec": dec, "flux": np.full(99, flux), "index": np.resize([1.8, 2.1, 2.3], 99)}
    )
    photons, exposure = tmp_path / "ft1.fits", tmp_path / "exposure.fits"
    options = {"region": "circle(180,0,30)", "weeks": 100, "seed": 2, "quiet": True}
    fermifast.simulate(output=photons, exposure=exposure, sources=sources, emin=emin, **options)
    found = fermifast.probe(
        photons, positions=sources["ra", "dec"], exposure=exposure, refine=True, quiet=True
    )
    for name in ("index", "flux"):
        pulls = (found[name].value - sources[name].value) / found[f"{name}_err"].value
        assert abs(pulls.mean()) < 0.4, name
        assert 0.75 < pulls.std() < 1.25, name
    offsets = np.hypot((found["ra"] - ra) * np.cos(np.radians(dec)), found["dec"] - dec)
    assert np.mean(offsets < found["r95"]) > 0.88
    assert 0.35 < np.median(offsets / found["r95"]) < 0.6


def test_a_bright_pulsar_has_no_false_neighbours(data, distances):
    options = {"region": "circle(128.836,-45.176,6)", "weeks": 208, "seed": 3, "quiet": True}
    sky = fermifast.simulate(sources=data / "catalogs" / "3fgl.fit.gz", **options)
    found = fermifast.detect(sky.photons, quiet=True)
    near = found[distances(found, {"ra": [128.836], "dec": [-45.176]}) < 2]
    assert "curved" in near["flags"][0]
    assert distances(near, sky).max() < 0.2


def test_one_more_round_changes_nothing(field):
    settled, longer = (fermifast.detect(field.photons, extra_rounds=n, quiet=True) for n in (0, 1))
    assert len(settled) == len(longer) == 4
    np.testing.assert_allclose(settled["ts"], longer["ts"], rtol=0.01)
