"""The blind search."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast import InputError
from fermifast.datasets.sun_and_moon import direction
from fermifast.io.tables import read_table
from fermifast.simulation.survey import START_MET_S
from fermifast.sky.frames import separation, vector_to_lonlat

DAY = 86400.0
FLARES = ("on host", "on host again", "new", "burst")
FIELD = "circle(150,40,14)"
GRB_MET = 273582310


def rows_of(table, true):
    near = separation(table["ra"], table["dec"], true["ra"], true["dec"]) < 0.5
    return table[near & (table["tstart"] < true["tstop"]) & (table["tstop"] > true["tstart"])]


def assert_same(first, second):
    assert first.colnames == second.colnames
    for name in first.colnames:
        np.testing.assert_array_equal(first[name], second[name], name)


def test_each_flare_is_one_row_and_the_steady_sources_give_none(truth, found):
    assert [len(rows_of(found, truth.loc[name])) for name in FLARES] == [1, 1, 1, 1]
    assert len(found) == len(FLARES)
    assert (np.diff(found["ts"]) <= 0).all() and (found["p_global"] < 1e-3).all()
    assert (found["ts_window"] > found.meta["TS_LIMIT"][0]).all()
    assert set(found["flags"]) == {""}


@pytest.mark.parametrize("name", FLARES)
def test_a_row_gives_the_true_place_time_and_brightness(truth, found, name):
    true = truth.loc[name]
    (row,) = rows_of(found, true)
    assert separation(row["ra"], row["dec"], true["ra"], true["dec"]) < 1.4 * row["r95"] < 0.3
    length = true["tstop"] - true["tstart"]
    assert abs(row["tstart"] - true["tstart"]) + abs(row["tstop"] - true["tstop"]) < 0.4 * length
    assert abs(row["n_excess"] - true["n_photons"]) < 3 * np.sqrt(true["n_photons"])
    assert row["n_source"] >= 0.95 * row["n_excess"]
    assert abs(row["index"] - 2.2) < 3 * row["index_err"]
    steady = truth.loc["host"]["flux"] if "host" in name else 0
    assert abs(row["flux"] - true["flux"] - steady) < 3 * row["flux_err"] < 1.2 * row["flux"]
    assert row["mjd_stop"] - row["mjd_start"] == pytest.approx((row["tstop"] - row["tstart"]) / DAY, rel=1e-4)
    assert np.mean(row["curve"][11:13]) == pytest.approx(row["rate"], rel=0.15)
    assert np.nanmean(row["curve"][:10]) < 0.3 * row["rate"]


def test_a_flare_names_its_steady_source_but_not_its_own_trace(truth, found):
    first, second, new, burst = (rows_of(found, truth.loc[name])[0] for name in FLARES)
    assert first["steady_name"] == second["steady_name"] != ""
    assert separation(first["steady_ra"], first["steady_dec"], 158, 44) < 0.1
    assert new["steady_name"] == burst["steady_name"] == ""


def test_several_windows_still_give_one_row_each(truth, field):
    table = fermifast.flares(field, window="1000s,7d", region="circle(155.5,38.5,6.3)", quiet=True)
    assert [len(rows_of(table, truth.loc[name])) for name in FLARES] == [1, 1, 0, 1]
    assert len(table) == 3 and table.meta["WINDOWS"] == ["1000s", "7d"]
    assert "flux" not in table.colnames


def test_only_the_listed_intervals_are_searched(truth, field):
    days = np.array([[46, 52], [45, 51], [90, 100], [500, 510]])
    table = fermifast.flares(field, intervals=START_MET_S + DAY * days, quiet=True)
    assert len(table) == len(rows_of(table, truth.loc["new"])) == 1
    assert np.isnan(table["window"][0])


def test_threads_and_ranges_of_slices_do_not_change_the_result(truth, field):
    options = {"window": "3d", "region": "circle(157.5,43,2)", "quiet": True}
    alone = fermifast.flares(field, threads=1, **options)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert_same(alone, fermifast.flares(field, threads=3, executor=executor, **options))
    assert len(alone) == 2 and alone.meta["SLICES"][0] > 50


def test_chance_rows_come_as_often_as_p_global_says():
    # With max_p = 1 - 1/e⁵, five rows are expected in each search.
    options = {"weeks": 30, "uneven": 3, "region": "circle(150,40,6)", "quiet": True}
    skies = (fermifast.simulate(seed=seed, **options) for seed in range(4))
    rows = sum(
        len(fermifast.flares(sky.photons, window="3d", max_p=1 - np.exp(-5), quiet=True)) for sky in skies
    )
    assert 8 <= rows <= 34


def with_added(arrays, ra, dec, spread, time):
    rng = np.random.default_rng(7)
    added = {
        "ra": ra + rng.normal(0, spread, len(time)) / np.cos(np.radians(dec)),
        "dec": dec + rng.normal(0, spread, len(time)),
        "energy": 1000 * rng.random(len(time)) ** -0.7,
        "time": time,
    }
    return {name: np.r_[arrays[name], added[name]] for name in arrays}


def test_a_wide_brightening_is_one_extended_row_and_a_gap_is_skipped(arrays):
    photons = with_added(arrays, 144, 44, 1.0, START_MET_S + DAY * np.linspace(100, 101, 150))
    kept = abs(photons["time"] - START_MET_S - 34 * DAY) > 9 * DAY
    photons = {name: values[kept] for name, values in photons.items()}
    table = fermifast.flares(photons, window="7d", coverage=FIELD, quiet=True)
    wide = table[separation(table["ra"], table["dec"], 144, 44) < 5]
    assert list(wide["flags"]) == ["extended"] and wide["extension"][0] > 0.45
    assert len(table) == len(FLARES) + 1


@pytest.mark.parametrize(("body", "hours"), [("sun", 24), ("moon", 2)])
def test_the_sun_and_the_moon_are_flagged_only_when_they_are_there(body, hours):
    when = START_MET_S + 12 * DAY
    ra, dec = map(float, vector_to_lonlat(direction(body, np.array(when))))
    starts = [when - 1800 * hours, when + 9 * DAY]
    sources = Table({"ra": [ra] * 2, "dec": [dec] * 2, "n_photons": [60, 30], "index": [2.2] * 2})
    sources["tstart"], sources["tstop"] = starts, np.add(starts, 3600 * hours)
    sky = fermifast.simulate(sources=sources, weeks=4, region=f"circle({ra},{dec},7)", quiet=True)
    table = fermifast.flares(sky.photons, window="2d", quiet=True)
    table.sort("tstart")
    assert list(table["flags"]) == [body, ""]
    assert table[f"{body}_distance"][0] < 0.5 < 5 < table[f"{body}_distance"][1]


def test_the_command_writes_what_it_prints(cli, field, tmp_path):
    field.save(tmp_path / "sky.ffi")
    (tmp_path / "known.csv").write_text("name,ra,dec\nblazar,158,44\n")
    arguments = ["flares", tmp_path / "sky.ffi", "--window", "7d", "--region", "circle(158,44,1)", "-q"]
    arguments += ["--match", tmp_path / "known.csv", "-o", tmp_path / "flares.fits"]
    status, out, _ = cli(*arguments)
    table = read_table(tmp_path / "flares.fits")
    assert status == 0 and "2 flares" in out and table["name"][0] in out
    assert list(table["match_name"]) == ["blazar"] * 2 and table["tstart"].unit == "s"
    assert cli(*arguments)[0] == 2


def test_no_flare_is_an_empty_table_in_every_format(field, tmp_path):
    table = fermifast.flares(field, window="30d", region="circle(144,45,1)", max_p=1e-4, quiet=True)
    assert len(table) == 0 and {"tstart", "p_global", "flags"} <= set(table.colnames)
    for suffix in ("fits", "ecsv", "csv", "vot"):
        fermifast.io.tables.write_table(table, tmp_path / f"none.{suffix}")
        assert len(read_table(tmp_path / f"none.{suffix}")) == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "give `window`"),
        ({"window": "7 fortnights"}, "not a duration"),
        ({"window": "1yr"}, "no other time to compare"),
        ({"window": "1s"}, "too short"),
        ({"window": "7d", "max_p": 1}, "`max_p`"),
        ({"window": "7d", "nside": 32}, "`nside`"),
        ({"intervals": [(1, 2)]}, "none overlaps"),
    ],
)
def test_bad_options_are_refused(field, options, cause):
    with pytest.raises(InputError, match=cause):
        fermifast.flares(field, quiet=True, **options)


def test_photons_without_times_are_refused(arrays):
    with pytest.raises(InputError, match="arrival times"):
        fermifast.flares({name: arrays[name] for name in ("ra", "dec", "energy")}, window="7d", quiet=True)


def test_grb_090902b_is_found_blind_among_the_earths_limb(data):
    table = fermifast.flares(data / "photons/grb/GRB090902B.csv", window="1000s", quiet=True)
    points = table[["extended" not in flags for flags in table["flags"]]]
    distance = separation(points["ra"], points["dec"], 264.94, 27.32)
    assert distance[0] < 0.1 and abs(points["tstart"][0] - GRB_MET) < 60
    assert len(points) <= 3 and (distance < 1).sum() == 1
