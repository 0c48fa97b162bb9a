import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast.datasets import sun_and_moon
from fermifast.datasets.sun_and_moon import direction, lingers
from fermifast.io.times import DAY_S
from fermifast.sky.frames import vector_to_lonlat

START = 3e8


def near(body, at_days, gti_days, reach=0.4):
    """Whether the places that the body has on some days are flagged, with this good time."""
    vectors = direction(body, START + DAY_S * np.asarray(at_days, float))
    return lingers(body, vectors, START + DAY_S * np.array(gti_days, float), np.full(len(vectors), reach))


def test_only_good_time_counts():
    days = [0.5, 45, 90, 200.5]
    assert near("sun", days, [[0, 1], [200, 201]]).tolist() == [True, False, False, True]
    assert not near("sun", days, [[0, 201]]).any()
    assert near("moon", [0.1, 5, 10.1], [[0, 0.2], [10, 10.2]]).tolist() == [True, False, True]
    # The same week of every year is a short time on the Sun's track.
    weeks = 365.25 * np.arange(10)[:, None] + [0, 7]
    assert near("sun", [3, 100], weeks).tolist() == [True, False]


@pytest.mark.parametrize("reach", [0.1, 3.0, 12.0, 170.0])
@pytest.mark.parametrize(("body", "days"), [("sun", 365), ("sun", 420), ("sun", 700), ("moon", 32)])
def test_no_place_on_the_track_is_flagged_after_a_whole_circuit(body, days, reach):
    assert not near(body, np.linspace(0, days, 500), [[0, days]], reach).any()


@pytest.mark.parametrize("body", ["sun", "moon"])
def test_years_of_photons_need_no_ephemeris(body, monkeypatch):
    monkeypatch.delattr(sun_and_moon, "erfa")
    assert not lingers(body, np.eye(3), np.array([[START, START + 1000 * DAY_S]]), np.ones(3)).any()


def test_a_slice_is_flagged_by_its_own_time():
    start = fermifast.simulate(weeks=1, region="circle(0,0,1)", quiet=True).photons["TIME"].min()
    ra, dec = map(float, vector_to_lonlat(direction("sun", np.array(start + 5 * DAY_S))))
    source = Table({"ra": [ra], "dec": [dec], "n_photons": [2000], "index": [2.0]})
    sky = fermifast.simulate(
        weeks=20, region=f"circle({ra},{dec},6)", sources=source, glow="isotropic", seed=1, quiet=True
    )
    intervals = start + DAY_S * np.array([[0, 10], [60, 70]])
    found = fermifast.slices(sky.photons, intervals=intervals, method="flat", quiet=True)
    assert [(row["slice"], "sun" in row["flags"]) for row in found] == [(0, True), (1, False)]
    assert "sun" not in fermifast.detect(sky.photons, method="flat", quiet=True)["flags"][0]
