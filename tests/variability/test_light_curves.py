"""Light curves."""

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast import InputError
from fermifast.io.tables import read_table
from fermifast.simulation.survey import START_MET_S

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
    assert peak["ts"] > 12 and 4e-7 < peak["flux"] < 1.5e-6
    assert table.meta["SHARES"] == "spacecraft" and not any("rough" in flags for flags in table["flags"])


def test_a_source_that_fills_its_field_has_a_rough_exposure(data):
    table = fermifast.lightcurve(
        data / "photons/cta102/ft1.fits", ([338.152], [11.731]), bin="12h", quiet=True
    )
    assert all("rough_exposure" in flags for flags in table["flags"])
    assert any("rough estimate" in text for text in table.meta["NOTICES"])
    assert table["rate"].max() > 2 * table["rate"].min()
