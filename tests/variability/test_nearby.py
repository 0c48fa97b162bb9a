"""With a saved model, a command holds only the photons near its targets, and gives the same results."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast import InputError
from fermifast.datasets import nearby
from fermifast.search.near_targets import open_near
from fermifast.simulation.survey import START_MET_S

DAY = 86400.0
# The target lies near one end of a long field, and where RA comes round.
TARGET = {"target": "1,10", "quiet": True}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The photons' file, and the options that name their model."""
    folder = tmp_path_factory.mktemp("nearby")
    rows = [
        (1.0, 10.0, 400, np.nan, np.nan),
        (359.5, 10.0, 150, START_MET_S + 8 * DAY, START_MET_S + 10 * DAY),
    ]
    sources = Table(
        rows=[*rows, (60.0, 10.0, 200, np.nan, np.nan)], names=("ra", "dec", "n_photons", "tstart", "tstop")
    )
    sources["index"] = 2.2
    photons, model = folder / "photons.fits", folder / "sky.model"
    field = {"region": "circle(42,10,52)", "background": "isotropic", "uneven": 2, "quiet": True}
    sky = fermifast.simulate(sources=sources, weeks=6, seed=3, output=photons, **field)
    fermifast.detect(photons, exposure=sky.exposure, save_model=model, quiet=True)
    return photons, {"model": model, "exposure": sky.exposure}


def test_only_a_fit_that_holds_spares_the_far_photons(saved):
    photons, options = saved
    near, refitted = (open_near(photons, options | cuts, target="1,10") for cuts in ({}, {"emax": 1e5}))
    assert len(near.columns["ra"]) < 0.3 * len(near) and len(near) == len(Table.read(photons, 1))
    assert len(refitted.columns["ra"]) == len(refitted)
    with pytest.raises(InputError, match="outside the photons"):
        fermifast.probe(photons, target="200,-40", quiet=True, **options)


@pytest.mark.parametrize(
    ("command", "more", "columns"),
    [
        (fermifast.probe, TARGET, ("ts", "flux", "flux_err")),
        (fermifast.weights, TARGET, ("row", "weight", "time")),
        (fermifast.lightcurve, TARGET | {"bin": "7d"}, ("ts", "flux", "flux_errp", "exposure_share")),
        (
            fermifast.flares,
            {"window": "7d", "region": "circle(0,10,2)", "quiet": True},
            ("ts", "flux", "tstop"),
        ),
    ],
)
def test_the_far_photons_change_nothing(saved, monkeypatch, command, more, columns):
    photons, options = saved
    held = []
    monkeypatch.setattr(
        nearby.Nearby, "columns", lambda self, real=nearby.Nearby.columns: held.append(1) or real(self)
    )
    near = command(photons, **options, **more)
    monkeypatch.setattr(nearby, "MOST_KEPT", 0)
    whole = command(photons, **options, **more)
    assert len(held) == 1 and len(near) == len(whole) > 0 and near.meta["NPHOTONS"] == whole.meta["NPHOTONS"]
    for table in (near, whole) if "row" in columns else ():
        table.sort("row")
    for name in columns:
        np.testing.assert_allclose(near[name], whole[name], rtol=0.005, err_msg=name)


def test_repeated_photons_count_once_and_workers_get_the_same_part(saved):
    photons, options = saved
    options = options | TARGET | {"bin": "7d"}
    alone = fermifast.lightcurve(photons, **options)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        np.testing.assert_array_equal(
            fermifast.lightcurve(photons, executor=executor, **options)["flux"], alone["flux"]
        )
    collected = nearby.Nearby(np.ones((180, 360), bool), ())
    run = {
        name: np.array([360, 20, 20], np.float32) / scale
        for name, scale in (("ra", 1), ("dec", 4), ("energy", 1))
    }
    collected.add(run, 1)
    collected.add({name: values[2:] for name, values in run.items()}, -1)
    assert collected.columns()["dec"].tolist() == [90, 5]
