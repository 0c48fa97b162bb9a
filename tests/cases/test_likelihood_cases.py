"""Sources that fill their time or their field, and limits with no photons."""

import numpy as np
import pytest
from astropy.io import fits

import fermifast
from fermifast.sky.frames import separation

CRAB = (83.633, 22.015)


def test_a_burst_keeps_its_photons_when_the_time_is_cut_to_it(nova_with_burst, data):
    path, added, (start, stop) = nova_with_burst(3000, 0, 90)
    options = {
        "spacecraft": data / "photons/nova-her/SC00.fits.gz",
        "tmin": start,
        "tmax": stop,
        "quiet": True,
    }
    curve = fermifast.lightcurve(path, target="282,22", bin="30s", **options)
    assert curve["n_source"].sum() == pytest.approx(added, rel=0.04)


@pytest.mark.parametrize("radius", [0.5, 1, 2])
def test_a_cone_narrower_than_the_psf_allows_the_whole_fields_flux(data, tmp_path, radius):
    folder = data / "photons" / "crab-pass8"
    with fits.open(folder / "ft1.fits.gz") as hdus:
        rows = hdus[1].data
        hdus[1].data = rows[separation(*CRAB, rows["RA"], rows["DEC"]) < radius]
        hdus[1].header["DSVAL4"] = f"CIRCLE(83.633,22.015,{radius})"
        hdus.writeto(tmp_path / "narrow.fits")
    (row,) = fermifast.probe(tmp_path / "narrow.fits", CRAB, spacecraft=folder / "ft2.fits.gz", quiet=True)
    for name, whole in {"n_source": 121, "flux": 1.23e-6}.items():
        assert abs(row[name] - whole) < 2 * row[f"{name}_err"] and whole < row[f"{name}_ul"] < 2 * whole, name


def test_no_photons_give_a_limit_of_three(data):
    (row,) = fermifast.probe(data / "photons/nova-her/PH00.fits", target="280,27", emin="10GeV", quiet=True)
    assert row["n_photons"] == 0 and 2.95 < row["n_source_ul"] < 3.3
    assert np.isnan(row["index_err"])
