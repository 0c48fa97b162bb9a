import numpy as np
import pytest

import fermifast
from fermifast.biases import bootstrapping
from fermifast.photons.dataset import Photons
from fermifast.tasks.worker import generator


def test_a_resample_draws_as_many_photons_with_replacement(monkeypatch):
    monkeypatch.setattr(bootstrapping, "_DRAWS", 30_000)
    weights = bootstrapping.resample(generator(0, 0), 100_000)
    assert (len(weights), weights.sum()) == (100_000, 100_000)
    assert np.mean(weights == 0) == pytest.approx(np.exp(-1), abs=0.005)
    assert weights.var() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", ["deep", "flat"])
def test_weights_give_what_repeated_photons_give(index, method):
    table = fermifast.bootstrap(index, method=method, resamples=2, seed=7, quiet=True)
    photons, ts = index._dataset, []
    for number in range(2):
        weights = bootstrapping.resample(generator(7, number), len(photons))
        names = ("ra", "dec", "energy", "theta", "event_type")
        repeated = Photons(
            photons.selection, {name: np.repeat(photons.column(name), weights) for name in names}
        )
        ts.append(fermifast.detect(repeated, method=method, quiet=True)["ts"][0])
    assert table["ts_mean"][0] == pytest.approx(np.mean(ts), rel=0.005)
    assert table["ts_std"][0] == pytest.approx(np.std(ts, ddof=1), abs=0.005 * ts[0])


def test_the_rows_are_the_catalogue_and_then_those_from_below(index, resampled):
    catalog = fermifast.detect(index, quiet=True)
    listed, entering = resampled[resampled["in_catalog"]], resampled[~resampled["in_catalog"]]
    assert list(listed["name"]) == list(catalog["name"])
    np.testing.assert_allclose(listed["ts"], catalog["ts"], rtol=1e-3)
    assert len(entering)
    assert (entering["ts"] < 25).all()
    assert (entering["share"] >= 0.1).all()
    assert all("entering" in flags for flags in entering["flags"])


def test_a_bright_source_is_firm_and_moves_within_its_errors(resampled):
    row = resampled[0]
    assert row["share"] == 1
    assert row["ts_low"] < row["ts"] < row["ts_high"]
    assert row["position_rms"] == pytest.approx(row["r95"] / np.sqrt(3), rel=0.4)


def test_the_inflation_is_stated(resampled):
    assert resampled.meta["MEANROWS"] > resampled["in_catalog"].sum()
    assert any("no false-alarm rate" in text for text in resampled.meta["NOTICES"])


def test_a_sky_with_no_source_gives_an_empty_table(cli, saved, tmp_path):
    arguments = ("--method", "flat", "--min-ts", 1e6, "--resamples", 2, "-o", tmp_path / "none.ecsv")
    status, printed, _ = cli("bootstrap", saved, *arguments)
    assert status == 0
    assert "0 sources" in printed
