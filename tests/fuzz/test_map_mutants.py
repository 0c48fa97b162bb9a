"""Mutants of maps, cubes and response tables."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from fuzzing import mutate_fits, survive

import fermifast
from fermifast.biases.selection import SelectionFunction
from fermifast.indexing.tree import prepare_psf
from fermifast.io.exposure_tables import exposure_table, write_exposure
from fermifast.io.healpix_maps import read_map, write_map
from fermifast.response.diffuse import fold_diffuse
from fermifast.response.exposure import load_exposure
from fermifast.response.loading import load_response

pytestmark = pytest.mark.filterwarnings("error")
ENERGIES = np.geomspace(1e4, 1e6, 3)


@pytest.fixture(scope="module")
def index(sky):
    return fermifast.Index(sky.photons, quiet=True)._dataset


def survive_mutants(rounds, path, read, cases=()):
    content = path.read_bytes()

    def attempt(rng):
        path.unlink()
        path.write_bytes(mutate_fits(rng, content))
        read(path)

    survive(rounds, attempt, cases)


def write_cube(path, value):
    image = fits.PrimaryHDU(np.full((3, 9, 18), value, np.float32))
    image.header.update(CTYPE1="GLON-CAR", CRPIX1=9.5, CRVAL1=0.0, CDELT1=-20.0, CUNIT1="deg")
    image.header.update(CTYPE2="GLAT-CAR", CRPIX2=5.0, CRVAL2=0.0, CDELT2=20.0, CUNIT2="deg")
    planes = fits.BinTableHDU.from_columns(
        [fits.Column("Energy", "D", "MeV", array=ENERGIES)], name="ENERGIES"
    )
    fits.HDUList([image, planes]).writeto(path)


def write_ltcube(path, gti):
    seconds = fits.Column("COSBINS", "4E", array=np.full((48, 4), 1e5))
    tables = [
        fits.BinTableHDU.from_columns([seconds], name=name) for name in ("EXPOSURE", "WEIGHTED_EXPOSURE")
    ]
    tables[0].header.update(NSIDE=2, ORDERING="NESTED", COORDSYS="EQU")
    edges = np.linspace(1, 0, 5)
    for name, columns in (
        ("CTHETABOUNDS", {"CTHETA_MIN": edges[1:], "CTHETA_MAX": edges[:-1]}),
        ("GTI", {"START": gti[:, 0], "STOP": gti[:, 1]}),
    ):
        columns = [fits.Column(label, "D", array=values) for label, values in columns.items()]
        tables.append(fits.BinTableHDU.from_columns(columns, name=name))
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)


@pytest.mark.parametrize("kind", ["wcs", "healpix", "ltcube"])
def test_exposures(index, kind, tmp_path):
    # A table of every orbit would be most of the file, and take nearly all the damage.
    path, gti = tmp_path / "mutant.fits", index.selection.gti.ravel()[None, [0, -1]]
    selection = replace(index.selection, gti=gti)
    if kind == "wcs":
        write_cube(path, 1e10)
    elif kind == "healpix":
        write_exposure(exposure_table(np.full((48, 3), 1e10), ENERGIES, gti, {}), path, False)
    else:
        write_ltcube(path, gti)

    def read(path):
        given = {"ltcube" if kind == "ltcube" else "exposure": path}
        assert not (load_exposure(selection, index.response, **given).at(166, 38, ENERGIES) < 0).any()

    survive_mutants(40, path, read)


@pytest.mark.parametrize("card", ["NAXIS   = " + "9" * 19, "TFIELDS = " + "9" * 19, "NAXIS2  = -1000"])
def test_headers_that_astropy_would_never_finish(index, card, tmp_path):
    write_cube(path := tmp_path / "mutant.fits", 1e10)
    content = path.read_bytes()
    at = content.rindex(card[:10].encode())
    path.write_bytes(content[:at] + card.ljust(80).encode() + content[at + 80 :])
    for read in (
        read_map,
        SelectionFunction.load,
        lambda path: load_exposure(index.selection, index.response, exposure=path),
    ):
        with pytest.raises(fermifast.InputError, match=f"is damaged: .*{card[:8].strip()}"):
            read(path)


def test_diffuse_models(index, tmp_path):
    write_cube(path := tmp_path / "mutant.fits", 1e-12)
    grid = (np.arange(170.0, 190, 2), np.arange(60.0, 70), ENERGIES[::2])
    survive_mutants(30, path, lambda path: fold_diffuse(path, None, *grid, index.selection, index.response))


@pytest.mark.parametrize("pixels", [None, np.arange(48)[::3]])
def test_ts_maps(pixels, tmp_path):
    write_map(
        path := tmp_path / "mutant.fits", 2, pixels, {"TS": np.ones(48)[:: 1 if pixels is None else 3]}, {}
    )

    def read(path):
        found = read_map(path)
        found.at([166.0], [38.0], next(iter(found.columns)))

    survive_mutants(60, path, read)


def test_selection_functions(sky, tmp_path):
    path = tmp_path / "mutant.fits"
    fermifast.inject(sky.photons, method="flat", rounds=40, selection=path, quiet=True)
    survive_mutants(15, path, lambda path: SelectionFunction.load(path).bias(), cases=[32])


@pytest.mark.parametrize("table", ["psf/psf", "ea/aeff"])
def test_response_tables(index, data, table, tmp_path):
    for name in ("psf/psf", "ea/aeff"):
        (tmp_path / name).parent.mkdir()
        file = f"{name}_P8R3_SOURCE_V3_FB.fits"
        shutil.copyfile(data / "caldb/data/glast/lat/bcf" / file, tmp_path / file)
    path = tmp_path / f"{table}_P8R3_SOURCE_V3_FB.fits"
    survive_mutants(15, path, lambda _: prepare_psf(load_response(index.selection, caldb=tmp_path), 0.95))
