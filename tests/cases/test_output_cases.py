"""Real situations in which a catalogue's flags or a list of positions were once wrong."""

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast.sky.frames import separation


def flagged(table, name):
    return np.array([name in flags.split(",") for flags in table["flags"]], bool)


def test_the_quiet_sun_is_flagged_in_three_days_of_the_whole_sky(data):
    found = fermifast.detect(data / "photons/all-sky-3d/ft1.fits.gz", quiet=True)
    at_sun = separation(found["ra"].value, found["dec"].value, 135.5, 16.9) < 1.5
    assert at_sun.sum() == 1
    np.testing.assert_array_equal(flagged(found, "sun"), at_sun)
    assert not flagged(found, "moon").any()


@pytest.mark.parametrize("method", ["deep", "flat"])
def test_a_solar_flare_is_flagged(data, method):
    folder = data / "photons/solar-flare"
    index = fermifast.Index(folder / "PH00.fits", spacecraft=folder / "SC00.fits", quiet=True)
    found = fermifast.detect(index, method=method, quiet=True)
    assert flagged(found, "sun")[0]
    probed = fermifast.probe(index, ([165.1, 165.1], [6.5, 16.5]), method=method, quiet=True)
    assert flagged(probed, "sun").tolist() == [True, False]


def test_simbads_list_is_probed(data, tmp_path, cli):
    rows = ["#|identifier|coord1 (ICRS,J2000/2000)|Mag V", "-|----------|-----|-----"]
    rows += ["1|M   1     |05 34 31.94 +22 00 52.2 |    ~", "2|IC  443   |06 17 00 +22 34.2       |    ~"]
    (tmp_path / "simbad.txt").write_text("\n".join(["Number of objects : 2", "", *rows, "=" * 80, ""]))
    photons = data / "photons/crab-pass8/ft1.fits.gz"
    assert cli("probe", photons, "--positions", tmp_path / "simbad.txt", "-o", tmp_path / "out.fits")[0] == 0
    found = Table.read(tmp_path / "out.fits")
    assert list(found["name"]) == ["M 1", "IC 443"]
    np.testing.assert_allclose(
        np.c_[found["ra"], found["dec"]], [[83.633, 22.015], [94.25, 22.57]], atol=1e-3
    )
    assert found["ts"][0] > 100
