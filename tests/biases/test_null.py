import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast.biases import false_alarms
from fermifast.biases.null_skies import draw_sky
from fermifast.biases.observation import observe
from fermifast.search import deep
from fermifast.sky.frames import separation


def test_a_null_sky_has_the_glow_without_the_sources(sky, index):
    photons = index._dataset
    fit = deep.fit_sky(photons)
    skies = [run for seed in range(4) for run in draw_sky(np.random.default_rng(seed), fit, observe(photons))]
    drawn = {name: np.concatenate([run[name] for run in skies]) for name in skies[0]}
    glow = sky.photons[sky.photons["MC_SRC_ID"] < 0]
    assert len(drawn["ra"]) / 4 == pytest.approx(len(glow), rel=0.08)
    distance = separation(drawn["ra"], drawn["dec"], 150, 30)
    assert distance.max() < 10.001
    assert np.mean(distance < 2) == pytest.approx(0.04, abs=0.015)
    assert np.median(drawn["energy"]) == pytest.approx(np.median(glow["ENERGY"]), rel=0.06)
    assert np.median(drawn["theta"]) == pytest.approx(np.median(glow["THETA"]), abs=2)
    assert np.mean(drawn["event_type"] == 1) == pytest.approx(np.mean(glow["EVENT_TYPE"] & 1), abs=0.05)


def test_the_counts_are_those_of_skies_with_the_true_glow(null, simulate_field):
    skies = [simulate_field(seed, "none").photons for seed in range(20, 28)]
    seen = sum(len(fermifast.detect(photons, min_ts=12, quiet=True)) for photons in skies)
    predicted, error = len(skies) * null["n_false"][0], len(skies) * null["n_false_err"][0]
    assert predicted > 10
    assert abs(seen - predicted) < 3 * np.sqrt(predicted + error**2)
    assert null["peaks"][0] == len(null.peaks)
    assert (np.diff(null["n_false"]) <= 0).all()


def test_the_tail_continues_an_exponential():
    ts = 16 + np.random.default_rng(2).exponential(2.5, 2000)
    counts = false_alarms.count_table(Table({"ts": ts, "glat": np.full(2000, 40)}), 10, 16)
    true = 200 * np.exp((16 - counts["min_ts"]) / 2.5)
    assert counts["extrapolated"][counts["min_ts"] == 40].all()
    near = counts["min_ts"] < 45
    assert (np.abs(np.log(counts["n_false"] / true)) < 3 * counts["n_false_err"] / counts["n_false"])[
        near
    ].all()
    assert false_alarms.threshold_for(counts, 2) == pytest.approx(16 + 2.5 * np.log(100), abs=1)


def test_a_feature_that_every_sky_repeats_is_counted_and_not_extrapolated_away():
    ts = np.r_[16 + np.random.default_rng(2).exponential(2, 500), np.full(8, 300)]
    counts = false_alarms.count_table(Table({"ts": ts, "glat": np.zeros(508)}), 8, 16)
    assert false_alarms.expected(counts, "n_false", 200) == pytest.approx(1)
    assert false_alarms.threshold_for(counts, 0.5) > 280


def test_max_false_picks_the_threshold_and_rows_get_probabilities(index, null):
    loose, strict = (fermifast.detect(index, null=null, max_false=n, quiet=True) for n in (0.8, 0.05))
    assert 12 < loose.meta["MIN_TS"] < strict.meta["MIN_TS"]
    assert (null.peaks["ts"] > loose.meta["MIN_TS"]).sum() / 20 == pytest.approx(0.8, abs=0.2)
    assert loose["p_false"][0] < 1e-9
    assert (np.diff(loose["p_false"]) >= 0).all()
    np.testing.assert_allclose(loose["p_false"], 1 - np.exp(-loose["n_false"]), atol=1e-12)


@pytest.mark.parametrize("method", ["deep", "flat"])
def test_max_false_searches_its_own_skies_if_given_none(cli, saved, tmp_path, method):
    status, _, error = cli("detect", saved, "--method", method, "--max-false", 2, "-o", tmp_path / "c.fits")
    catalog = Table.read(tmp_path / "c.fits")
    assert status == 0
    assert "searching 5 null skies" in error
    assert (catalog.meta["MAXFALSE"], catalog.meta["SKIES"]) == (2, 5)
    assert 16 <= catalog.meta["MIN_TS"] < 22


def test_the_command_annotates_a_catalogue_and_refuses_a_foreign_one(cli, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("detect", saved, "-o", "c.csv")[0] == 0
    given = ("--skies", 2, "--catalog", "c.csv", "--annotated", "a.ecsv", "-o", "null.csv")
    status, _, error = cli("null", saved, "--emin", 2000, *given)
    assert status == 2
    assert "NPHOTONS" in error
    assert cli("null", saved, *given)[0] == 0
    assert Table.read("a.ecsv")["p_false"][0] < 1e-9
    for arguments, cause in (
        (("--null", "null.csv", "--method", "flat"), "METHOD = deep"),
        (("--null", "c.csv"), "not the output of"),
        (("--max-false", 1, "--min-ts", 30), "not both"),
        (("--max-false", 0), "above 0"),
    ):
        status, _, error = cli("detect", saved, *arguments)
        assert status == 2
        assert cause in error
