import pickle
import shutil

import numpy as np
import pytest
from astropy.io import fits

from fermifast import InputError
from fermifast.photons.dataset import Selection
from fermifast.response.loading import load_response
from fermifast.runtime import running
from fermifast.sky.region import ALL_SKY

TABLES = "caldb/data/glast/lat/bcf"


def load(release="P8R3", kind="SOURCE", types=3, **options):
    selection = Selection(release, kind, types, 100, 1e6, None, None, ALL_SKY, True)
    with running(quiet=True):
        return load_response(selection, **options)


def copy_tables(data, folder, *parts):
    for part in parts:
        (folder / part).mkdir()
        (source,) = (data / TABLES / part).glob("*_P8R3_SOURCE_V3_FB.fits")
        shutil.copyfile(source, folder / part / source.name)


@pytest.mark.parametrize("built_in", [False, True])
def test_the_matrix_is_gtdrms(data, built_in):
    dispersion = load(caldb=None if built_in else data / "caldb").dispersion
    for kind, name in enumerate(("front", "back")):
        rows = fits.getdata(data / "photons" / "crab-3yr" / f"drm-{name}.fits.gz", "DRM")
        edges, theirs = np.append(rows["ENERG_LO"], rows["ENERG_HI"][-1]), np.zeros((len(rows), len(rows)))
        for target, first, values in zip(theirs, rows["F_CHAN"], rows["MATRIX"], strict=True):
            target[first[0] - 1 :][: len(values)] = values
        ours = dispersion.matrix(np.sqrt(edges[1:] * edges[:-1]), edges)[kind]
        # gtdrm weights θ by the Crab's own livetime, which matters most at the highest energies.
        np.testing.assert_allclose(ours[edges[1:] < 1e5], theirs[edges[1:] < 1e5], atol=0.05)
        np.testing.assert_allclose(ours, theirs, atol=0.07)


@pytest.mark.parametrize("types", ["fb", "psf"])
def test_the_built_in_dispersion_follows_the_caldb(data, types):
    ours, theirs = (load(psf_types=types, caldb=caldb) for caldb in (None, data / "caldb"))
    energies, edges = np.geomspace(20, 2e6, 500), np.geomspace(100, 1e6, 17)
    matrices = [one.dispersion.matrix(energies, edges) for one in (ours, theirs)]
    np.testing.assert_allclose(*matrices, atol=0.05)
    assert not np.array_equal(*matrices)
    for index in (1.5, 3.5):
        photons = theirs.area.mean(energies) * energies ** (1 - index)
        np.testing.assert_allclose(*(np.einsum("te,teb->tb", photons, one) for one in matrices), rtol=0.02)


def test_every_photon_is_measured_somewhere():
    energies, edges = np.geomspace(5, 5e6, 100), [0, *np.geomspace(30, 1e6, 38), np.inf]
    matrix = load(types=32).dispersion.matrix(energies, edges)
    assert matrix.shape == (4, 100, 39)
    assert matrix.min() >= 0
    np.testing.assert_allclose(matrix.sum(axis=-1), 1)


def test_only_pass_8_has_a_dispersion():
    assert load("P7REP").dispersion is None
    assert load("P6", "DIFFUSE").dispersion is None
    assert load("P8R2").dispersion is not None


def test_a_caldb_without_the_tables_takes_the_built_in_dispersion(data, tmp_path):
    copy_tables(data, tmp_path, "psf", "ea")
    np.testing.assert_array_equal(load(caldb=tmp_path).dispersion.quantiles, load().dispersion.quantiles)


def test_the_tables_are_read_on_first_use_and_travel_with_a_pickle(data, tmp_path):
    copy_tables(data, tmp_path, "psf", "ea", "edisp")
    pickled, path = pickle.dumps(load(caldb=tmp_path)), next((tmp_path / "edisp").iterdir())
    with fits.open(path, mode="update") as hdus:
        hdus["ENERGY DISPERSION_BACK"].data["S1"][0, 3, 3] = -1
    expected = load(caldb=data / "caldb").dispersion.quantiles
    np.testing.assert_array_equal(pickle.loads(pickled).dispersion.quantiles, expected)
    response = load(caldb=tmp_path)
    with pytest.raises(InputError, match=f"{path.name}: is not a usable"):
        _ = response.dispersion


def test_a_response_says_whether_it_is_the_photons_own():
    assert load().is_exact
    assert load(None, None, irf="P8R3_SOURCE_V3").is_exact
    assert not load("P8R2").is_exact
    assert not load(None).is_exact
    assert not load(kind=None).is_exact
    assert not load(kind="CLEAN", irf="P8R3_SOURCE_V3").is_exact
    assert not load(types=512).is_exact
