"""Telling gas from sources, on fourteen years of real dust."""

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast.runtime import running, thread_count
from fermifast.search import deep

# The clouds of Ophiuchus, and blazars in the clear sky beside them.
FIELD = "circle(247,-23.5,4)"
BLAZARS = Table({"ra": [244.6, 249.9], "dec": [-21.6, -22.2], "n_photons": [150, 150], "index": [1.9, 2.0]})


def has(rows, flag):
    return np.char.find(np.asarray(rows["flags"], str), flag) >= 0


@pytest.fixture(scope="module")
def clouds(data, tmp_path_factory):
    """The photons, and the background that they were drawn from."""
    path = tmp_path_factory.mktemp("clouds") / "true.fits"
    isotropic = data / "diffuse" / "iso_P8R3_SOURCE_V3_v1.txt"
    sky = fermifast.simulate(
        weeks=730,
        irf="P8R3_SOURCE_V3",
        region=FIELD,
        sources=BLAZARS,
        gas=data / "gas" / "planck-ebv-nside256.fits.gz",
        isotropic=isotropic,
        true_background=path,
        seed=4,
        quiet=True,
    )
    return fermifast.Index(sky.photons, quiet=True), {"diffuse": path, "isotropic": isotropic}


def test_gas_is_flagged_and_blazars_are_not(clouds):
    rows = fermifast.compare(fermifast.detect(clouds[0], min_ts=16, quiet=True), BLAZARS, quiet=True)
    blazars, gas = rows[rows["matched"]], rows[~rows["matched"]]
    assert len(blazars) == 2 and np.all(blazars["p_gas"] < 0.02) and not has(blazars, "clump").any()
    assert len(gas) >= 2 and np.median(gas["p_gas"]) > 0.3
    assert np.all(has(gas, "clump") | has(gas, "extended") | (gas["ts"] < 25))


def test_the_cores_of_a_diffuse_model_are_no_sources(clouds):
    assert len(fermifast.detect(clouds[0], **clouds[1], quiet=True)) == 2


def test_null_skies_have_gas_only_where_the_real_one_has_structure(clouds):
    blind, modelled = (
        fermifast.null(clouds[0], **given, skies=4, quiet=True).peaks for given in ({}, clouds[1])
    )
    assert len(blind) >= 6 and len(blind) > 2 * len(modelled)


@pytest.mark.parametrize(
    ("places", "shapes"), [(np.linspace(-0.2, 0.2, 5), ["gaussian"]), ([-0.18, 0.18], ["point"] * 2)]
)
def test_a_filament_is_one_row_and_a_pair_is_two(places, shapes):
    sources = Table({"dec": 30 + np.array(places)})
    sources["ra"], sources["n_photons"], sources["index"] = 150.0, 300 / len(places), 1.9
    options = {"weeks": 200, "irf": "P8R3_SOURCE_V3", "background": "isotropic", "quiet": True}
    sky = fermifast.simulate(region="circle(150,30,4)", sources=sources, **options)
    assert list(fermifast.detect(sky.photons, quiet=True)["shape"]) == shapes


def test_a_search_names_its_stages_and_never_runs_backwards(clouds):
    reports = []
    with running(quiet=True):
        fit = deep.Fit.empty(clouds[0]._dataset)
        fit.model.search(
            fit.sky, fit.field.region, 1024, 25, 3, thread_count(), lambda *now: reports.append(now)
        )
    fractions, stages = zip(*reports, strict=True)
    assert np.all(np.diff(fractions) >= 0) and 0 <= fractions[0] < fractions[-1] <= 1
    assert all(stages[1:]) and any(stage.startswith("round") for stage in stages)
