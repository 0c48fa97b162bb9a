"""A fit of the cells gives what a fit of single photons gives."""

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast.datasets.opening import open_dataset
from fermifast.runtime import running
from fermifast.search import deep
from fermifast.search.deep_table import deep_table
from fermifast.search.known import Freedom


@pytest.fixture(scope="module")
def dataset(simulate_field):
    """Most of its photons share a cell. One source is bright, one its neighbour, and one at the edge."""
    sources = Table(
        {
            "name": list("abcde"),
            "ra": [150.0, 151.5, 146.0, 150.0, 154.0],
            "dec": [30.0, 30.8, 27.0, 36.0, 27.5],
            "flux": [1e-7, 8e-9, 1e-8, 3e-8, 4e-9],
            "index": [2.1, 2.2, 2.5, 2.3, 2.0],
        }
    )
    sky = simulate_field(sources=sources, region="circle(150,30,7)", emin=100, weeks=400)
    options = {"known": fermifast.SkyModel.read(sky), "exposure": sky.exposure}
    with running(quiet=True):
        return open_dataset(sky.photons, options)


def measured(fit):
    known = fit.known
    values = fit.probe(known.ra, known.dec, known=np.arange(len(known.ra))).arrays()
    return deep_table(fit, values, with_limits=True, as_sources=True)


def test_the_same_sources_have_the_same_ts_and_fluxes(dataset):
    fits = [deep.Fit.empty(dataset, merge, Freedom(None)) for merge in (False, True)]
    for fit in fits:
        fit.fit_known()
    counts = fits[1].sky.counts
    assert counts.sum() == len(dataset) > 2 * len(counts)
    singles, cells, carried = (measured(fit) for fit in (*fits, fits[1].on_photons()))
    assert len(singles) == 5
    for ours in (cells, carried):
        assert (abs(ours["ts"] - singles["ts"]) <= np.maximum(0.03 * singles["ts"], 1)).all()
        assert (abs(ours["flux"] - singles["flux"]) <= 0.3 * singles["flux_err"]).all()
        np.testing.assert_allclose(ours["n_photons"], singles["n_photons"], rtol=0.03)
