import numpy as np
import pytest
from astropy.io import fits

from fermifast import InputError
from fermifast.io.ft1_copy import copy_with_columns
from fermifast.photons.reading import read_photons

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def source(tmp_path):
    columns = [fits.Column(name, "E", array=[50, 200, 300]) for name in ("ENERGY", "RA")]
    columns += [
        fits.Column("DEC", "E", array=[1, 2, 3]),
        fits.Column("HITS", "PJ()", array=[[1], [2, 3], []]),
    ]
    events = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    fits.HDUList([fits.PrimaryHDU(), events, fits.ImageHDU(np.eye(3))]).writeto(
        tmp_path / "a.fits", checksum=True
    )
    return tmp_path / "a.fits"


def test_rows_are_matched_by_number_and_the_heap_survives(source, tmp_path):
    rows = read_photons(source, keep=["row"]).columns["row"][::-1]
    copy_with_columns(source, tmp_path / "b.fits", rows, {"PSR J1": np.array([0.5, 0.25])}, False)
    assert fits.getdata(tmp_path / "b.fits")["PSR J1"].tolist() == [0, 0.25, 0.5]
    copy_with_columns(tmp_path / "b.fits", tmp_path / "b.fits", [0], {"psr j1": [1.0], "W": [0.5]}, True)
    with fits.open(tmp_path / "b.fits", checksum=True) as hdus:
        hdus.verify("exception")
        assert hdus[1].columns.names[4:] == ["PSR J1", "W"]
        assert hdus[1].data["PSR J1"].tolist() == [1, 0, 0]
        assert [list(hits) for hits in hdus[1].data["HITS"]] == [[1], [2, 3], []]
        assert (hdus[2].data == np.eye(3)).all()


@pytest.mark.parametrize(
    ("rows", "name", "cause"),
    [
        ([1, 1], "W", "distinct"),
        ([0, 3], "W", "among its 3"),
        ([0, 1], "energy", "already has"),
        ([0, 1], "γ", "ASCII"),
    ],
)
def test_refusals(source, tmp_path, rows, name, cause):
    with pytest.raises(InputError, match=cause):
        copy_with_columns(source, tmp_path / "b.fits", rows, {name: np.ones(2)}, False)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(("field", "name"), [("smc", "b.fits"), ("crab-pass7", "b.fits.gz")])
def test_real_files_keep_everything(data, tmp_path, field, name):
    path = data / "photons" / field / "ft1.fits.gz"
    columns = read_photons(path, emax=5000, keep=["row"]).columns
    copy_with_columns(path, tmp_path / name, columns["row"], {"WEIGHT": columns["energy"]}, False)
    with fits.open(path) as old, fits.open(tmp_path / name) as new:
        for key in old[1].columns.names:
            np.testing.assert_array_equal(new[1].data[key], old[1].data[key])
        changed = {key for key in old[1].header if new[1].header.get(key) != old[1].header[key]}
        assert changed == {"NAXIS1", "TFIELDS", "CHECKSUM", "DATASUM"}
        assert new["GTI"].data.tobytes() == old["GTI"].data.tobytes()
        weights = new[1].data["WEIGHT"]
        assert np.count_nonzero(weights) == len(columns["energy"])
        np.testing.assert_array_equal(weights[weights > 0], old[1].data["ENERGY"][weights > 0])
