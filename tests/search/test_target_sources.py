"""Targets beside, and among, known sources."""

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast import SkyModel, Source, Spectrum

PULSAR, NEBULA = Spectrum.cutoff(3e-11, 2.0, 0.3, 2 / 3), Spectrum.power_law(1e-11, 1.9)
PAIR = SkyModel(
    [
        Source("elsewhere", 153.0, 42.0, NEBULA),
        Source("pulsar", 150.0, 40.0, PULSAR, aliases=("The Pair",)),
        Source("nebula", 150.01, 40.0, NEBULA, aliases=("The Pair",)),
    ]
)


@pytest.fixture(scope="module")
def pair():
    return fermifast.simulate(sources=PAIR, weeks=30, emin=500, region="circle(150,40,8)", seed=1, quiet=True)


def curve(sky, **options):
    return fermifast.lightcurve(sky.photons, exposure=sky.exposure, bin="10w", quiet=True, **options)


@pytest.mark.parametrize("origin", ["known", "model"])
def test_a_light_curve_is_of_the_sum_of_the_sources_at_one_place(pair, origin, tmp_path):
    start = PAIR
    if origin == "model":
        start = tmp_path / "pair.sky"
        fermifast.fit(pair.photons, exposure=pair.exposure, known=PAIR, save_model=start, quiet=True)
    rows = curve(pair, target=["the pair", "elsewhere", "nebula"], **{origin: start})
    assert len(rows) == 6 and set(rows["name"][0].split(" + ")) == {"pulsar", "nebula"}
    assert list(rows["name", "association"][3]) == ["elsewhere", ""] and rows["association"][0] == "The Pair"
    fluxes = [spectrum.flux(500, 1e6) for spectrum in (PULSAR, NEBULA)]
    np.testing.assert_allclose(rows["mean_flux"][[0, 3]], [sum(fluxes), fluxes[1]], rtol=0.1)
    assert any("their sum is measured" in text for text in rows.meta["NOTICES"])


def test_without_blends_each_source_has_its_own_part(pair):
    rows = curve(pair, target="the pair", known=PAIR, no_blends=True)[::3]
    assert list(rows["name"]) == ["pulsar", "nebula"]
    assert rows["mean_flux"].sum() == pytest.approx(PULSAR.flux(500, 1e6) + NEBULA.flux(500, 1e6), rel=0.1)


def test_positions_beside_each_other_are_each_measured_alone(pair):
    places = Table({"ra": [153.0, 153.0], "dec": [42.0, 42.02]})
    rows = fermifast.probe(
        pair.photons, places, exposure=pair.exposure, known=SkyModel(list(PAIR)[1:]), quiet=True
    )
    np.testing.assert_allclose(rows["flux"], NEBULA.flux(500, 1e6), rtol=0.15)


def test_a_faint_nova_loses_no_photons_to_its_known_neighbour(data):
    folder = data / "photons/nova-her"
    index = fermifast.Index(
        folder / "PH00.fits", spacecraft=folder / "SC00.fits.gz", tmin=645196187, quiet=True
    )
    given = {
        "target": "284.379,16.894",
        "known": SkyModel.read(data / "catalogs/4fgl-dr4.fit.gz"),
        "quiet": True,
    }
    fitted = fermifast.fit(index, **given)[0]
    for rows in (
        fermifast.probe(index, **given),
        fermifast.sed(index, bands=1, **given),
        fermifast.lightcurve(index, bin="5d", **given),
    ):
        # fermipy, which had the diffuse model, finds 18.9.
        assert 11 < rows["ts"][0] < 22.9 and len(rows) == 1
        assert rows["flux"][0] == pytest.approx(fitted["flux"], rel=0.15)


def test_sources_too_faint_to_be_found_keep_their_photons():
    # The background follows these scales, and would take a quarter.
    ra, dec = (axis.ravel() for axis in np.mgrid[130:171:8, -20:21:8].astype(float))
    truth = Table({"ra": ra, "dec": dec, "n_photons": np.full(36, 35), "index": np.full(36, 2.3)})
    sky = fermifast.simulate(sources=truth, weeks=2, emin=100, region="circle(150,0,38)", seed=2, quiet=True)
    rows = fermifast.probe(sky.photons, truth["ra", "dec"], quiet=True)
    assert np.median(rows["ts"]) < 25 and rows["n_source"].mean() == pytest.approx(35, rel=0.15)


def test_blank_positions_pass_for_sources_no_more_often_than_by_chance():
    ra, dec = (axis.ravel() for axis in np.mgrid[120:181:2.5, -25:26:2.5])
    sky = fermifast.simulate(sources=0, weeks=4, emin=100, region="circle(150,0,42)", seed=6, quiet=True)
    ts = fermifast.probe(sky.photons, (ra, dec), quiet=True)["ts"]
    # Half a chi-square of one degree of freedom has a mean of 0.5. The background follows part of the noise.
    assert 0.2 < ts.mean() < 0.7 and (ts > 9).sum() <= 4


def test_a_position_at_a_blend_is_named_after_the_sum_which_a_saved_model_keeps(pair, tmp_path):
    rows = curve(pair, target=["150,40", "150.01,40"], known=PAIR, save_model=tmp_path / "sum.sky")
    assert list(rows["name"]) == ["pulsar + nebula"] * 3
    again = curve(pair, target=["pulsar", "150.02,40"], model=tmp_path / "sum.sky")
    np.testing.assert_allclose(again["flux"], rows["flux"], rtol=0.02)


def test_a_catalogue_of_positions_counts_no_blend_twice(pair):
    rows = curve(pair, positions=PAIR.to_table()["name", "ra", "dec"][1:], known=PAIR)[::3]
    assert list(rows["name"]) == ["pulsar", "nebula"]
    assert rows["mean_flux"].sum() == pytest.approx(PULSAR.flux(500, 1e6) + NEBULA.flux(500, 1e6), rel=0.1)
