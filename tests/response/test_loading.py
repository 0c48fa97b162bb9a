import numpy as np
import pytest
from astropy.io import fits

from fermifast import InputError
from fermifast.photons.dataset import Selection
from fermifast.response import king
from fermifast.response.area import centres
from fermifast.response.builtin import COEFFICIENTS
from fermifast.response.loading import load_response
from fermifast.runtime import running
from fermifast.sky.region import ALL_SKY


def load(release="P8R3", kind="SOURCE", types=3, **options):
    """A response, and the notices that came with it."""
    selection = Selection(release, kind, types, 100, 1e6, None, None, ALL_SKY, release.startswith("P8"))
    with running(quiet=True) as notices:
        return load_response(selection, **options), "\n".join(notices)


@pytest.mark.parametrize(("release", "types"), [("P8R3", "fb"), ("P8R3", "psf"), ("P7REP", "fb")])
def test_the_built_in_model_follows_the_caldb(data, release, types):
    ours, theirs = (load(release, psf_types=types, caldb=caldb)[0] for caldb in (None, data / "caldb"))
    assert (ours.name, ours.origin) == (theirs.name, "built-in")
    energies, cos = np.exp(centres(np.log(theirs.psf.energy_edges))), centres(theirs.psf.cos_edges)
    energies, cos = energies[(energies >= 100) & (energies <= 5e5)], cos[cos > 0.4]
    cells = energies[:, None], cos, np.arange(len(ours.types))[:, None, None]
    for share in (0.68, 0.95):
        ratio = ours.psf.radius(*cells, share) / theirs.psf.radius(*cells, share)
        assert (abs(ratio - 1) < 0.1).mean(axis=(1, 2)).min() >= 0.95
    np.testing.assert_allclose(ours.area.mean(energies), theirs.area.mean(energies), rtol=0.04)
    assert COEFFICIENTS.stat().st_size < 10_000


def test_the_psf_is_the_formula_on_the_caldbs_numbers(data):
    with fits.open(data / "caldb/data/glast/lat/bcf/psf/psf_P8R3_SOURCE_V3_FB.fits") as hdus:
        table, (c0, c1, beta) = hdus["RPSF_BACK"].data[0], hdus["PSF_SCALING_PARAMS_BACK"].data[0][0]
        cell = np.searchsorted(table["CTHETA_HI"], 0.75), np.searchsorted(table["ENERG_HI"], 1500)
        score, stail, gcore, gtail, ntail = (
            table[k][cell] for k in ("SCORE", "STAIL", "GCORE", "GTAIL", "NTAIL")
        )
    radius = load(caldb=data / "caldb")[0].psf.radius(1500, 0.75, 1) / np.hypot(c0 * 15**beta, c1)
    core = 1 / (1 + ntail * stail**2 / score**2)
    outside = [(1 + radius**2 / (2 * g * s**2)) ** (1 - g) for s, g in ((score, gcore), (stail, gtail))]
    assert core * outside[0] + (1 - core) * outside[1] == pytest.approx(0.05, rel=1e-4)


def test_the_averaged_psf_lies_between_front_and_back():
    psf, energies = load()[0].psf, np.geomspace(100, 1e5, 7)
    front, back, both = (psf.radius(energies, kind=kind, containment=0.68) for kind in (0, 1, -1))
    assert ((front < both) & (both < back)).all()
    assert np.degrees(both[2]) == pytest.approx(0.85, abs=0.1)  # the LAT's published figure at 1 GeV


def test_a_king_profile_is_normalised_and_can_be_fitted():
    profile, r = np.array([0.7, 0.5, 3.0, 1.2, 2.2]), np.geomspace(1e-4, 5, 4000)
    inside = np.cumsum(2 * np.pi * r**2 * king.density(profile, r))[-1] * np.log(r[1] / r[0])
    assert inside == pytest.approx(1 - king.outside(profile, 5), rel=1e-3)
    radii = np.geomspace(0.03, 60, 22)
    fitted = king.fit(radii, king.outside(profile, radii)[None])[0]
    assert king.containment_radius(fitted, 0.95) == pytest.approx(
        king.containment_radius(profile, 0.95), rel=0.01
    )


@pytest.mark.parametrize(
    ("release", "kind", "nearest"),
    [
        ("P8R2", "CLEAN", "P8R3_CLEAN_V3"),
        ("P7V6", "SOURCE", "P7REP_SOURCE_V15"),
        ("P6", "DIFFUSE", "P7REP_SOURCE_V15"),
    ],
)
def test_the_nearest_built_in_response_comes_with_a_notice(release, kind, nearest):
    response, notices = load(release, kind)
    assert response.name == nearest
    assert "using the nearest" in notices
    assert load()[1] == ""


def test_where_responses_are_looked_for(data, monkeypatch, tmp_path):
    monkeypatch.setenv("CALDB", str(data / "caldb"))
    assert load(kind="CLEAN")[0].name == "P8R3_CLEAN_V3"
    assert load(caldb="built-in")[0].origin == "built-in"
    monkeypatch.setenv("CALDB", str(tmp_path))  # another mission's
    assert load()[0].origin == "built-in"
    for options, cause in (({"caldb": tmp_path}, "has no data/glast"), ({"irf": "best"}, "is not the name")):
        with pytest.raises(InputError, match=cause):
            load(**options)


def test_a_cut_on_types_picks_their_response_and_area():
    whole, front, sharpest = load()[0], load(types=1, psf_types="psf")[0], load(types=32)[0]
    assert (front.types, sharpest.types[3]) == (("FRONT", "BACK"), "PSF3")
    assert front.area.mean(1000).sum() / whole.area.mean(1000).sum() == pytest.approx(0.52, abs=0.05)
    assert sharpest.area.mean(1000).sum() / whole.area.mean(1000).sum() == pytest.approx(0.25, abs=0.04)
