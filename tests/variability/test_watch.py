"""Flares against the fluxes of a catalogue or a saved model."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast import InputError, Shape, SkyModel, Source, Spectrum, figures
from fermifast.simulation.survey import START_MET_S
from fermifast.sky.frames import galactic_to_icrs, separation

DAY = 86400.0
FIELD = {"region": "circle(150,40,14)", "emin": 300, "quiet": True}
USUAL = Table(
    rows=[("bright", 150.0, 40.0, 3e-6), ("raised", 157.0, 44.0, 3e-8), ("faded", 143.0, 44.0, 3e-7)],
    names=("name", "ra", "dec", "flux"),
)
USUAL["index"] = 2.1
FAINT = SkyModel([Source("faint", 157.0, 46.0, Spectrum.power_law(1e-14, 2))])
RAISED, NEW = 8.0, (145.0, 35.0)


@pytest.fixture(scope="module")
def usual():
    """Eight ordinary weeks, and the model that was fitted to them."""
    return fermifast.simulate(sources=USUAL, weeks=8, seed=1, **FIELD)


@pytest.fixture(scope="module")
def model(usual, tmp_path_factory):
    path = tmp_path_factory.mktemp("watch") / "usual.sky"
    fermifast.detect(usual.photons, known=USUAL, exposure=usual.exposure, save_model=path, quiet=True)
    return path


@pytest.fixture(scope="module")
def week():
    """One source is up all week, one is gone, one is 5% off, and a new one shines for a day."""
    sources = Table(USUAL)
    sources["flux"] *= [1.05, RAISED, 1e-3]
    sources["tstart"] = sources["tstop"] = np.nan
    sources.add_row(("nova", *NEW, 8e-7, 2.1, START_MET_S + 2 * DAY, START_MET_S + 3 * DAY))
    return fermifast.simulate(sources=sources, weeks=1, seed=2, **FIELD)


def watch(sky, **options):
    return fermifast.flares(sky.photons, baseline="model", exposure=sky.exposure, quiet=True, **options)


@pytest.fixture(scope="module")
def watched(week, model):
    return watch(week, model=model)


def test_what_is_brighter_than_usual_or_new_is_listed(watched):
    assert len(watched) == 2 and watched.meta["WINDOWS"] == ["all"] and watched.meta["BASELINE"] == "model"
    (raised,), (new,) = (watched[(watched["name"] == "raised") == wanted] for wanted in (True, False))
    assert raised["flux_ratio"] == pytest.approx(RAISED, rel=0.35) and raised["flags"] == ""
    assert raised["flux_ratio"] == pytest.approx(raised["flux"] / raised["usual_flux"])
    assert (raised["tstart"], raised["tstop"]) == (watched.meta["TMIN"], watched.meta["TMAX"])
    assert separation(new["ra"], new["dec"], *NEW) < 0.3 and new["flags"] == "new"
    assert np.isnan(new["flux_ratio"]) and new["steady_name"] == ""
    np.testing.assert_allclose(
        (np.array([new["tstart"], new["tstop"]]) - START_MET_S) / DAY, [2, 3], atol=0.25
    )
    assert not any("fitted again" in text for text in watched.meta.get("NOTICES", ()))


def test_windows_are_searched_beside_all_the_time_and_as_tasks(week, model):
    options = {"model": model, "window": "1d,30d", "region": "circle(151,40,8)"}
    alone = watch(week, **options)
    assert alone.meta["WINDOWS"] == ["1d", "all"] and sorted(alone["window"][:2] / DAY) == pytest.approx(
        [1, 7], 0.01
    )
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        spread = watch(week, executor=executor, threads=1, **options)
    for name in alone.colnames:
        np.testing.assert_array_equal(alone[name], spread[name], name)


def test_chance_rows_come_as_often_as_p_global_says():
    # With max_p = 1 - 1/e⁵, five rows are expected in each search. The allowance for gas takes some.
    field = FIELD | {"region": "circle(160,45,32)"}
    weeks = (fermifast.simulate(sources=USUAL[1:], weeks=1, seed=seed, **field) for seed in range(10, 13))
    assert 3 <= sum(len(watch(week, known=week, max_p=1 - np.exp(-5))) for week in weeks) <= 24


def test_the_page_names_the_source_and_its_ratio(watched, tmp_path):
    ratio = watched["flux_ratio"][watched["name"] == "raised"][0]
    titles = [axes.get_title() for axes in figures.flare_curves(watched).axes]
    assert sum(title.startswith("raised") and f"{ratio:.3g}× usual" in title for title in titles) == 1
    fermifast.io.tables.write_table(watched, tmp_path / "week.fits")
    fermifast.report(tmp_path / "week.fits", output=tmp_path / "week.html", quiet=True)
    text = (tmp_path / "week.html").read_text(encoding="utf-8")
    assert "Brighter than usual" in text and f"{ratio:.1f} ±" in text


def test_what_cannot_give_a_usual_sky_is_refused(week, model, tmp_path):
    with pytest.raises(InputError, match="needs an exposure"):
        fermifast.flares(week.photons, baseline="model", model=model, quiet=True)
    no_flux = SkyModel([Source("a", 150, 40, Spectrum.power_law(1e-12, 2), has_flux=False)])
    for options, cause in (
        ({}, "needs the usual fluxes"),
        ({"known": no_flux}, "has no fluxes"),
        ({"model": model, "save_model": tmp_path / "new.sky"}, "nothing to save"),
    ):
        with pytest.raises(InputError, match=cause):
            watch(week, **options)
    with pytest.raises(InputError, match="mean or model"):
        fermifast.flares(week.photons, baseline="median", quiet=True)


def test_the_first_days_of_the_mission_show_two_blazars_and_no_pulsar(cli, data, tmp_path):
    folder, catalogs = data / "photons/all-sky-3d", data / "catalogs"
    arguments = [
        "flares",
        folder / "ft1.fits.gz",
        "--spacecraft",
        folder / "ft2.fits.gz",
        "--baseline",
        "model",
    ]
    arguments += ["--known", catalogs / "4fgl-dr4.fit.gz", "--templates", catalogs / "4fgl-dr4-templates"]
    status, out, _ = cli(*arguments, "-o", tmp_path / "watch.ecsv")
    table = Table.read(tmp_path / "watch.ecsv")
    assert (
        status == 0 and list(table["association"][:2]) == ["PKS 1502+106", "3C 454.3"] and "3C 454.3" in out
    )
    assert list(table["name"][:2]) == ["4FGL J1504.4+1029", "4FGL J2253.9+1609"]
    assert table["flux_ratio"][0] > 10 and table["flux_ratio"][1] == pytest.approx(4, rel=0.25)
    for pulsar in ((128.837, -45.178), (98.476, 17.770)):
        assert separation(table["ra"], table["dec"], *pulsar).min() > 3
    assert sum("sun" in str(flags) for flags in table["flags"]) == 1 and len(table) <= 5


def test_flares_a_few_degrees_apart_each_have_their_own_row_and_photons():
    places = [(150.0, 40.0), (156.0, 42.0), (145.0, 44.0), (151.0, 34.0), (157.5, 36.0)]
    flares = Table(rows=places, names=("ra", "dec"))
    flares["n_photons"], flares["index"] = 150, 2.2
    sky = fermifast.simulate(sources=flares, weeks=1, seed=3, **FIELD | {"emin": 100})
    rows = watch(sky, known=FAINT, max_p=1e-4)
    apart = separation(*np.array(places).T[:, :, None], rows["ra"], rows["dec"])
    assert len(rows) == 5 and (apart.min(axis=1) < 0.4).all()
    assert not any("extended" in flags for flags in rows["flags"])
    assert rows["n_excess"].mean() == pytest.approx(150, rel=0.15)


def test_the_core_of_a_cloud_is_no_flare_but_a_flare_on_it_is():
    def gas(name, flux, width):
        spectrum = Spectrum.log_parabola(1.0, 2.4, 0.19, 2000.0)
        spectrum = replace(spectrum, norm=flux / spectrum.flux(300, 1e6))
        return Source(name, 150.0, 40.0, spectrum, Shape("gaussian", width))

    cloud = [gas("envelope", 1e-7, 2.5), gas("core", 2e-8, 0.3)]
    flare = Source("flare", 150.5, 41.5, Spectrum.power_law(5e-12, 1.8))
    skies = [
        fermifast.simulate(sources=SkyModel(sources), weeks=8, extended=True, seed=4, **FIELD)
        for sources in (cloud, [*cloud, flare])
    ]
    probed = fermifast.probe(skies[0].photons, target="150,40", quiet=True)
    quiet, flaring = (watch(sky, known=FAINT) for sky in skies)
    assert probed["ts"][0] > 40 and len(quiet) == 0
    assert len(flaring) == 1 and separation(flaring["ra"], flaring["dec"], 150.5, 41.5) < 0.2


def test_a_flare_that_fills_its_field_has_the_flux_of_a_fit(data):
    folder, catalogs = data / "photons/3c279", data / "catalogs"
    given = {"spacecraft": folder / "SC00.fits", "known": catalogs / "4fgl-dr4.fit.gz", "quiet": True}
    (row,) = fermifast.flares(folder / "PH00.fits", baseline="model", **given)
    fitted = fermifast.fit(folder / "PH00.fits", target="3C 279", spectrum="pl", **given)
    assert row["association"] == "3C 279" and row["flux"] == pytest.approx(fitted["flux"][0], rel=0.04)


def test_a_nova_on_the_galactic_plane_is_listed_without_a_diffuse_model():
    ra, dec = (float(angle[0]) for angle in galactic_to_icrs(np.array([20.0]), np.array([0.0])))
    spectrum = Spectrum.cutoff(1.0, 1.9, 0.3, 1.0)
    nova = Source("nova", ra, dec, replace(spectrum, norm=1e-6 / spectrum.flux(100, 1e6)))
    field = {"region": f"circle({ra},{dec},14)", "emin": 100, "quiet": True}
    rows = watch(fermifast.simulate(sources=SkyModel([nova]), weeks=1, seed=1, **field), known=FAINT)
    assert separation(rows["ra"][0], rows["dec"][0], ra, dec) < 0.3
