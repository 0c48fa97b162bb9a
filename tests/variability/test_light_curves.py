"""Light curves."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast import InputError, figures
from fermifast.io.tables import read_table
from fermifast.simulation.survey import START_MET_S
from fermifast.variability import curve_fits

DAY = 86400.0
NOVA, NOVA_PEAK_MET = ([284.379], [16.894]), 645196187


def curve_of(curves, name):
    return curves[curves["name"] == name]


def test_rows_follow_the_positions_and_then_the_time(curves):
    assert list(curves["source"]) == list(np.repeat(range(5), 16))
    assert list(curves["name"][::16]) == ["bright", "host", "new", "neighbour", "blank"]
    np.testing.assert_allclose(curves["tstart"][:16], START_MET_S + 7 * DAY * np.arange(16))
    assert curves["flux"].unit == "1 / (s cm2)" and curves.meta["SHARES"] == "photons"


def test_a_steady_source_is_flat_though_its_counts_follow_the_exposure(truth, curves):
    bright = curve_of(curves, "bright")
    assert bright["n_source"].max() > 3 * bright["n_source"].min()
    assert bright["n_source"].sum() == pytest.approx(truth.loc["bright"]["n_photons"], rel=0.05)
    pulls = (bright["flux"] - truth.loc["bright"]["flux"]) / bright["flux_err"]
    assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.5 and np.median(bright["flux_err"] / bright["flux"]) < 0.2
    assert bright["variability_p"][0] > 0.01 and bright["variability_dof"][0] == 15
    assert bright["exposure_share"].sum() == pytest.approx(1, abs=0.03)


def test_flares_stand_out_and_do_not_leak_into_a_neighbour(curves):
    host, new = curve_of(curves, "host"), curve_of(curves, "new")
    assert set(np.argsort(host["flux"])[-3:]) == {2, 3, 11} and host["variability_p"][0] < 1e-6
    assert set(np.flatnonzero(new["ts"] > 16)) <= {6, 7} and new["ts"].max() > 25
    assert curve_of(curves, "neighbour")["variability_p"][0] > 0.01


def test_blank_sky_has_upper_limits(curves):
    blank = curve_of(curves, "blank")
    assert sum("upper_limit" in flags for flags in blank["flags"]) >= 14
    assert (blank["flux_ul"] > blank["flux"]).all() and (blank["flux_err"] > 0).all()
    photons = blank["rate_ul"] * blank["exposure_share"] * 16 * 7 * DAY
    assert 1.3 < np.median(photons) < 5


def test_blocks_bracket_the_flares_and_leave_a_steady_source_whole(truth, field):
    positions = Table(truth[["name", "ra", "dec"]][:2])
    blocks = fermifast.lightcurve(field, positions, blocks=True, quiet=True)
    assert len(curve_of(blocks, "bright")) == 1
    host = curve_of(blocks, "host")
    np.testing.assert_allclose((host["tstart"] - START_MET_S) / DAY, [0, 20, 23, 80, 83], atol=1)
    assert host["rate"][1::2].min() > 3 * host["rate"][::2].max()
    np.testing.assert_array_equal(host["tstart"][1:], host["tstop"][:-1])


def test_errors_are_wider_upwards_and_stop_at_no_flux(curves):
    bright, blank = curve_of(curves, "bright"), curve_of(curves, "blank")
    assert (bright["flux_errn"] < bright["flux_err"]).all() and (
        bright["flux_err"] < bright["flux_errp"]
    ).all()
    np.testing.assert_allclose((bright["flux_errn"] + bright["flux_errp"]) / 2, bright["flux_err"], rtol=0.02)
    assert (blank["flux_errn"] <= blank["flux"]).all() and (blank["flux_errp"] > blank["flux_errn"]).all()


def test_adaptive_bins_have_the_wanted_error_and_are_short_in_a_flare(truth, field):
    positions = Table(truth[["name", "ra", "dec"]][:2])
    positions.add_row(("blank", 144.0, 45.0))
    table = fermifast.lightcurve(field, positions, adaptive=0.25, quiet=True)
    host, blank = curve_of(table, "host"), curve_of(table, "blank")
    errors = (table["rate_err"] / table["rate"])[table["name"] != "blank"]
    assert np.mean((errors > 0.21) & (errors <= 0.25)) > 0.9 and len(host) > 10
    np.testing.assert_array_equal(host["tstart"][1:], host["tstop"][:-1])
    lengths = np.asarray(host["tstop"] - host["tstart"]) / DAY
    start = (host["tstart"][lengths.argmin()] - START_MET_S) / DAY
    assert (20 <= start < 23 or 80 <= start < 83) and 5 * lengths.min() < np.median(lengths)
    assert host["variability_p"][0] < 1e-6 and curve_of(table, "bright")["variability_p"][0] > 0.001
    assert len(blank) == 1 and blank["flags"][0] == "upper_limit"


def test_groups_of_positions_as_tasks_give_the_same_table(truth, field, curves, tmp_path, monkeypatch):
    monkeypatch.setattr(curve_fits, "BINS_PER_TASK", 32)
    options = {"bin": "7d", "exposure": truth.exposure, "checkpoint": tmp_path / "kept", "quiet": True}
    positions = curves["name", "ra", "dec"][::16]
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        spread = fermifast.lightcurve(field, positions, executor=executor, **options)
    assert len(list((tmp_path / "kept").glob("task-*"))) == 3
    (tmp_path / "kept/task-000001.npz").unlink()
    resumed = fermifast.lightcurve(field, positions, **options)
    for name in curves.colnames:
        np.testing.assert_array_equal(spread[name], curves[name], name)
        np.testing.assert_array_equal(resumed[name], curves[name], name)
    with pytest.raises(InputError, match="another run"):
        fermifast.lightcurve(field, positions[::-1], **options)


@pytest.fixture(scope="module")
def beside_a_flare():
    """From 100 MeV: a steady source, and one 1° away that is 100 times brighter, and harder, in one week."""
    known = Table({"name": ["steady", "blazar"], "ra": [150.0] * 2, "dec": [40.0, 41.0], "flux": [1e-7] * 2})
    known["index"] = 2.3
    sources = Table(known)
    sources["tstart"] = sources["tstop"] = np.nan
    sources.add_row(("flare", 150, 41, 99e-7, 1.8, START_MET_S + 28 * DAY, START_MET_S + 35 * DAY))
    sky = fermifast.simulate(
        sources=sources, weeks=12, emin=100, region="circle(150,40,12)", seed=31, quiet=True
    )
    options = {"known": known, "exposure": sky.exposure, "bin": "7d", "quiet": True}
    return lambda name, **more: fermifast.lightcurve(sky.photons, target=name, **options, **more)


def test_a_hundredfold_flare_leaks_into_neither_a_neighbour_nor_the_exposure(beside_a_flare):
    steady = beside_a_flare("steady")
    assert steady["variability_p"][0] > 0.001 and abs(steady["flux"][4] - 1e-7) < 3 * steady["flux_errp"][4]
    assert abs(steady["exposure_share"][4] - 1 / 12) < 2 * steady["exposure_share_err"][4] < 0.04


def test_a_free_index_follows_a_flare(beside_a_flare):
    blazar = beside_a_flare("blazar", free_index=True)
    flare, others = blazar[4], blazar[(np.arange(12) != 4) & (blazar["ts"] >= 4)]
    assert len(others) >= 8 and np.isnan(blazar["bin_index"][blazar["ts"] < 4]).all()
    assert abs(flare["bin_index"] - 1.8) < 0.05 and flare["bin_index_err"] < 0.02
    assert flare["flux"] == pytest.approx(1e-5, rel=0.12)
    assert np.average(others["bin_index"], weights=others["bin_index_err"] ** -2) == pytest.approx(
        2.3, abs=0.15
    )
    assert 0.4 < np.std((others["bin_index"] - 2.3) / others["bin_index_err"]) < 1.6
    assert np.sqrt(np.mean(((others["flux"] - 1e-7) / others["flux_err"]) ** 2)) < 1.6
    _, indices = figures.light_curves(blazar).axes
    np.testing.assert_array_equal(indices.containers[0][0].get_ydata(), blazar["bin_index"])


def test_the_orbits_of_3c279_average_to_its_fit(data):
    folder = data / "photons/3c279"
    options = {
        "spacecraft": folder / "SC00.fits",
        "known": data / "catalogs/4fgl-dr4.fit.gz",
        "target": "3C 279",
    }
    whole = fermifast.fit(folder / "PH00.fits", quiet=True, **options)
    orbits = fermifast.lightcurve(folder / "PH00.fits", bin="95.4min", quiet=True, **options)
    assert np.nansum(orbits["flux"] * orbits["exposure_share"]) == pytest.approx(whole["flux"][0], rel=0.03)


def test_bins_with_no_exposure_and_positions_outside_are_marked(tmp_path):
    source = Table({"ra": [150], "dec": [40], "n_photons": [100], "index": [2.2]})
    sky = tmp_path / "sky.fits"
    fermifast.simulate(sources=source, weeks=2, region="circle(150,40,10)", output=sky, quiet=True)
    # Each orbit of the simulation ends in a gap from 4,860 s to 5,760 s.
    spans = START_MET_S + np.array([[0, 7 * DAY], [4900, 5700], [-2 * DAY, -DAY]])
    Table(spans, names=("START", "STOP")).write(tmp_path / "bins.csv")
    table = fermifast.lightcurve(sky, ([150, 10], [40, 0]), intervals=tmp_path / "bins.csv", quiet=True)
    assert list(table["flags"][:3]) == ["", "no_exposure", "no_exposure"]
    assert table["ts"][0] > 100 and np.isnan(table["rate"][1:]).all() and np.isnan(table["rate_ul"][1:]).all()
    assert all("outside" in flags for flags in table["flags"][3:])


def test_a_gap_that_no_good_time_states_is_seen_in_the_photons(arrays):
    kept = abs(arrays["time"] - START_MET_S - 35 * DAY) > 8 * DAY
    photons = {name: values[kept] for name, values in arrays.items()}
    table = fermifast.lightcurve(photons, ([150], [40]), bin="7d", tmin=START_MET_S, quiet=True)
    assert list(np.flatnonzero(table["flags"] == "no_exposure")) == [4, 5]


def test_the_command_writes_the_table_and_the_plot(cli, field, tmp_path):
    field.save(tmp_path / "sky.ffi")
    (tmp_path / "at.csv").write_text("name,ra,dec\n$a_1$,150,40\n")
    arguments = ["lightcurve", tmp_path / "sky.ffi", "--positions", tmp_path / "at.csv", "--bin", "28d"]
    status, out, _ = cli(*arguments, "-o", tmp_path / "lc.csv", "--plot", tmp_path / "lc.pdf")
    assert status == 0 and "4 bins" in out and len(read_table(tmp_path / "lc.csv")) == 4
    assert (tmp_path / "lc.pdf").read_bytes().startswith(b"%PDF")
    assert "already exists" in cli(*arguments, "--plot", tmp_path / "lc.pdf")[2]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "give `bin`"),
        ({"bin": "-1d"}, "not a duration"),
        ({"bin": "7d", "false_alarm": 0.1}, "needs `blocks=True`"),
        ({"blocks": True, "false_alarm": 2}, "between 0 and 1"),
        ({"blocks": True, "bin": "60s"}, "at most"),
        ({"bin": "7d", "intervals": [(1, 2)]}, "does not go with"),
        ({"adaptive": 20}, "between 0 and 1"),
        ({"adaptive": 0}, "between 0 and 1"),
        ({"adaptive": 0.2, "blocks": True}, "not both"),
        ({"adaptive": 0.2, "intervals": [(1, 2)]}, "does not go with"),
        ({"bin": "7d", "plot": "curve.bmp"}, "suffix"),
    ],
)
def test_bad_options_are_refused(field, options, cause):
    with pytest.raises(InputError, match=cause):
        fermifast.lightcurve(field, ([150], [40]), quiet=True, **options)


def test_nova_her_peaks_when_it_should(data):
    folder = data / "photons/nova-her"
    table = fermifast.lightcurve(
        folder / "PH00.fits", NOVA, bin="12h", spacecraft=folder / "SC00.fits.gz", quiet=True
    )
    peak = table[np.argmax(table["flux"])]
    assert peak["tstart"] < NOVA_PEAK_MET + 43200 and peak["tstop"] > NOVA_PEAK_MET
    # All of fermipy's flux, 3.3e-7 for three days, would give 2e-6 in one bin.
    assert peak["ts"] > 12 and 4e-7 < peak["flux"] < 2e-6
    assert table.meta["SHARES"] == "spacecraft" and not any("rough" in flags for flags in table["flags"])


def test_a_source_that_fills_its_field_has_a_rough_exposure(data):
    table = fermifast.lightcurve(
        data / "photons/cta102/ft1.fits", ([338.152], [11.731]), bin="12h", quiet=True
    )
    assert all("rough_exposure" in flags for flags in table["flags"])
    assert any("rough estimate" in text for text in table.meta["NOTICES"])
    assert table["rate"].max() > 2 * table["rate"].min()


def test_a_flare_that_drowns_its_background_has_a_flux_within_its_error():
    sources = Table({"ra": [150.0] * 2, "dec": [40.0] * 2, "flux": [5e-6, 5e-4], "index": [2.3] * 2})
    sources["tstart"], sources["tstop"] = START_MET_S + DAY * np.array([[np.nan, 28], [np.nan, 35]])
    sky = fermifast.simulate(
        sources=sources, weeks=12, emin=100, region="circle(150,40,12)", seed=5, quiet=True
    )
    flare = fermifast.lightcurve(sky.photons, target="150,40", exposure=sky.exposure, bin="7d", quiet=True)[4]
    assert abs(flare["flux"] - 5.05e-4) < flare["flux_err"] < 0.5 * flare["flux"]
