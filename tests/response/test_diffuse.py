import numpy as np
import pytest
from astropy.io import fits

import fermifast
from fermifast.photons.dataset import Selection
from fermifast.photons.reading import read_photons
from fermifast.response.diffuse import fold_diffuse
from fermifast.response.exposure import load_exposure
from fermifast.response.loading import load_response
from fermifast.runtime import running
from fermifast.sky.region import ALL_SKY


@pytest.fixture(scope="module")
def files(data):
    return {
        "exposure": data / "photons" / "galactic-centre" / "exposure.fits.gz",
        "diffuse": data / "diffuse" / "gll_iem_v06-galactic-centre.fits.gz",
        "isotropic": data / "diffuse" / "iso_P8R2_SOURCE_V6_v06.txt",
    }


def test_the_folded_model_predicts_the_real_photons(data, files):
    path = data / "photons" / "galactic-centre" / "ft1.fits.gz"
    glon, glat, edges = np.arange(-4.95, 5, 0.1), np.arange(-2.95, 4, 0.1), [1e4, 3e4, 4e5, 2e6]
    with running(quiet=True) as notices:
        selection = read_photons(path).selection
        response = load_response(selection, caldb=data / "caldb")
        exposure = load_exposure(selection, response, exposure=files["exposure"])
        model = fold_diffuse(
            files["diffuse"], files["isotropic"], glon % 360, glat, edges, selection, response, exposure
        )
    events = fits.getdata(path, "EVENTS")
    inside = (abs((events["L"] + 180) % 360 - 180) < 5) & (abs(events["B"]) < 2)
    counted = np.histogram(events["ENERGY"][inside], edges)[0]
    predicted = model[:, abs(glat) < 2].sum(axis=(1, 2)) * np.radians(0.1) ** 2
    # The sources add to the diffuse photons.
    np.testing.assert_allclose(counted[:2] / predicted[:2], 1.15, atol=0.15)
    assert np.isnan(predicted[2])
    assert "513056 MeV; beyond, the background comes from the photons" in "".join(notices)


def test_dispersion_moves_the_galactic_model_and_not_the_isotropic(data, tmp_path):
    """A uniform power law, against a sum over a fine grid of true energies."""
    nodes, edges = np.geomspace(10, 1e6, 26), np.array([100, 200, 1000, 1400, 1e4])
    image = fits.PrimaryHDU(1e-2 * nodes[:, None, None] ** -2.7 * np.ones((26, 91, 180)))
    image.header.update(CTYPE1="GLON-CAR", CRPIX1=90.5, CRVAL1=0.0, CDELT1=-2.0)
    image.header.update(CTYPE2="GLAT-CAR", CRPIX2=46.0, CRVAL2=0.0, CDELT2=2.0)
    table = fits.BinTableHDU.from_columns([fits.Column("Energy", "D", "MeV", array=nodes)], name="ENERGIES")
    fits.HDUList([image, table]).writeto(tmp_path / "cube.fits")

    def fold(release, diffuse, isotropic, dispersion):
        selection = Selection(release, "SOURCE", 3, 100, 1e4, None, None, ALL_SKY, False)
        with running(quiet=True):
            response = load_response(selection)
            grid = [10, 11], [0, 1], edges
            model = fold_diffuse(diffuse, isotropic, *grid, selection, response, dispersion=dispersion)
        return model[:, 0, 0], response

    (plain, response), (dispersed, _) = (
        fold("P8R3", tmp_path / "cube.fits", None, on) for on in (False, True)
    )
    energies = np.geomspace(10, 1e6, 3000)
    photons = response.area.mean(energies) * 1e-2 * energies**-1.7 * np.log(energies[1] / energies[0])
    expected = np.einsum("te,teb->b", photons, response.dispersion.matrix(energies, edges))
    np.testing.assert_allclose(dispersed, expected, rtol=0.005)
    assert 0.92 < dispersed[-1] / plain[-1] < 0.98
    isotropic = data / "diffuse" / "iso_P8R3_SOURCE_V3_v1.txt"
    for arguments in (("P8R3", None, isotropic), ("P7REP", tmp_path / "cube.fits", None)):
        np.testing.assert_array_equal(fold(*arguments, True)[0], fold(*arguments, False)[0])


def test_the_galactic_centre_is_no_worse_with_the_model(data, files):
    path = data / "photons" / "galactic-centre" / "ft1.fits.gz"

    def search(**given):
        found = fermifast.detect(path, quiet=True, **given)
        hard, soft = (
            fermifast.compare(found, data / "catalogs" / name, radius=0.2, quiet=True)["matched"]
            for name in ("3fhl.fit.gz", "4fgl-dr1.fit.gz")
        )
        is_extended = np.char.find(np.asarray(found["flags"]), "extended") >= 0
        return found, hard.sum(), (~hard & ~soft & ~is_extended).sum()

    (plain, before, _), (modelled, after, false) = search(), search(**files)
    assert after >= max(before, 18)
    assert false <= 4
    assert modelled["ts"][0] != plain["ts"][0]
    assert "covers only part of the field" in "".join(modelled.meta["NOTICES"])


def test_a_model_of_another_sky_changes_nothing(data, files):
    path = data / "photons" / "crab-pass7" / "ft1.fits.gz"
    plain, modelled = (fermifast.detect(path, diffuse=one, quiet=True) for one in (None, files["diffuse"]))
    np.testing.assert_allclose(modelled["ts"], plain["ts"], rtol=1e-3)
    assert "covers none of the field" in "".join(modelled.meta["NOTICES"])
