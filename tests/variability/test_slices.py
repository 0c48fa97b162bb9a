"""Cutting up the time, catalogues of slices, and the Sun and Moon."""

from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import get_body
from astropy.time import Time

import fermifast
from fermifast import InputError
from fermifast.datasets.sun_and_moon import coincides, direction, passage
from fermifast.io.times import time_to_met
from fermifast.simulation.survey import START_MET_S
from fermifast.sky.frames import separation, vector_to_lonlat
from fermifast.variability import slicing

DAY = 86400.0


def test_windows_come_as_text_lists_or_quantities():
    assert slicing.parse_windows("7d, 1000s,1w") == [1000, 7 * DAY]
    assert slicing.parse_windows([2, 1] * u.h) == slicing.parse_windows(["1h", 7200]) == [3600, 7200]
    assert [slicing.duration_text(seconds) for seconds in (1000, 43200, 3.5 * DAY)] == [
        "1000s",
        "12h",
        "3.5d",
    ]


def test_slices_overlap_by_half_and_keep_the_phase_of_tmin():
    (cuts,) = slicing.sliding(np.array([[13.0, 20.0], [30.0, 36.0]]), [20.0, 500.0], origin=0)
    assert cuts.spans.tolist() == [[10, 30], [20, 40]]


@pytest.mark.parametrize(
    "text",
    [
        "tstart,tstop\n252460802,252547202\n",
        "252460802 252547202\n",
        "label,MJD_START,MJD_STOP\na,54832,54833\n",
        "start,stop\n2009-01-01,2009-01-02T00:00:00\n",
    ],
)
def test_intervals_are_read_in_any_kind_of_time(tmp_path, text):
    (tmp_path / "intervals.txt").write_text(text)
    assert slicing.read_intervals(tmp_path / "intervals.txt").tolist() == [[252460802, 252547202]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b,c\n1,2,3\n", "needs the columns"),
        ("tstart,tstop\n1,2\n5,4\n", "row 2"),
        ("start,stop\n1,soon\n", "not a time"),
    ],
)
def test_bad_intervals_are_refused_by_name(tmp_path, text, cause):
    (tmp_path / "intervals.csv").write_text(text)
    with pytest.raises(InputError, match=f"intervals.csv: .*{cause}"):
        slicing.read_intervals(tmp_path / "intervals.csv")


@pytest.mark.parametrize("body", ["sun", "moon"])
def test_the_sun_and_moon_are_where_astropy_has_them(body):
    times = Time(["2009-03-04T05:06:07", "2017-09-10T16:00:00"], scale="tt")
    wanted = get_body(body, times, ephemeris="builtin")
    ra, dec = vector_to_lonlat(direction(body, time_to_met(times)))
    assert separation(ra, dec, wanted.ra.deg, wanted.dec.deg).max() < 0.02


def test_the_moon_matters_to_a_day_but_not_to_a_month():
    middle, half = 3e8 + np.array([0, 0, 5 * DAY]), DAY * np.array([0.5, 15, 0.5])
    arguments = "moon", direction("moon", np.full(3, 3e8)), middle - half, middle + half, 0.5
    found = passage(*arguments)
    assert list(found.coincides) == list(coincides(*arguments)) == [True, False, False]
    assert found.distance[:2].max() < 0.3 < 45 < found.distance[2]


def test_each_slice_has_the_catalogue_that_detect_gives(field):
    spans = START_MET_S + DAY * np.array([[0, 14], [300, 310], [42, 56]])
    with ThreadPoolExecutor(2) as executor:
        table = fermifast.slices(field, intervals=spans, executor=executor, quiet=True)
    assert set(table["slice"]) == {0, 2} and "1 of 3 slices" in table.meta["NOTICES"][-1]
    alone = fermifast.detect(field, tmin=spans[2, 0], tmax=spans[2, 1], quiet=True)
    np.testing.assert_allclose(table[table["slice"] == 2]["ts"], alone["ts"], rtol=1e-3)
    assert list(table["slice"][separation(table["ra"], table["dec"], 143, 36) < 0.3]) == [2]
    assert table["ra"].unit == u.deg and table["tstart"][-1] == spans[2, 0]


def test_the_command_makes_the_papers_catalogue_of_overlapping_slices(cli, field, tmp_path):
    field.save(tmp_path / "sky.ffi")
    arguments = "slices", tmp_path / "sky.ffi", "--window", "56d", "--method", "flat"
    assert cli(*arguments, "--overlap", "-o", tmp_path / "slices.ecsv")[0] == 0
    table = fermifast.io.tables.read_table(tmp_path / "slices.ecsv")
    assert list(table["slice"][separation(table["ra"], table["dec"], 150, 40) < 0.1]) == [0, 1, 2]
    assert "paper_sigma" in table.colnames and not (tmp_path / "slices.ecsv.checkpoint").exists()
    assert cli(*arguments, "--intervals", "some.csv")[0] == 2
