"""Real situations in which a catalogue's flags or a list of positions were once wrong."""

import numpy as np
import pytest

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
