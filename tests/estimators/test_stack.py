"""Stacks of simulated sources that are too faint to be seen alone."""

import numpy as np
import pytest
from astropy.table import Table, vstack

import fermifast
from fermifast import InputError, SkyModel, Source, Spectrum
from fermifast.datasets.opening import open_dataset
from fermifast.estimators.members import Members, ModelSources
from fermifast.search.deep import fit_sky
from fermifast.sky.frames import icrs_to_galactic
from fermifast.sky.neighbours import nearest

BRIGHT = Source("bright", 150.0, 30.0, Spectrum.power_law(2e-11, 2.0))
SURVEY = {"irf": "P8R3_SOURCE_V3", "region": "circle(150,30,9)", "weeks": 400, "quiet": True}
INDEX, FLUX = 2.3, 3e-11


def places(seed, count=150):
    """Within 8° of the bright source, and clear of it."""
    rng = np.random.default_rng(seed)
    radius, angle = np.sqrt(rng.uniform(1, 60, count)), rng.uniform(0, 2 * np.pi, count)
    dec = 30 + radius * np.sin(angle)
    return Table({"ra": 150 + radius * np.cos(angle) / np.cos(np.radians(dec)), "dec": dec})


def simulate(positions, fluxes, seed):
    unit = Spectrum.power_law(1.0, INDEX).flux(1e3, 1e6)
    rows = enumerate(zip(positions["ra"], positions["dec"], fluxes, strict=True))
    faint = [Source(f"S{k}", ra, dec, Spectrum.power_law(flux / unit, INDEX)) for k, (ra, dec, flux) in rows]
    return fermifast.simulate(sources=SkyModel([BRIGHT, *faint]), background="isotropic", seed=seed, **SURVEY)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """Of a sky with a source at each of `places(1)`, from its saved model."""
    sky, saved = simulate(places(1), [FLUX] * 150, 1), tmp_path_factory.mktemp("stack") / "field.sky"
    index = fermifast.index(sky.photons, quiet=True)
    options = {"exposure": sky.exposure, "quiet": True}
    fermifast.detect(index, save_model=saved, **options)
    return lambda positions, **more: fermifast.stack(
        index, positions, **options | {"model": saved, "blanks": 0} | more
    )


def test_faint_sources_stack_to_their_flux_and_index(stack):
    rows = stack(places(1), blanks=10)
    meta = rows.meta
    assert np.median(rows["ts"]) < 4 and meta["TS"] > 100 > 10 > meta["TS_5PCT"] and meta["P_VALUE"] < 0.001
    assert abs(meta["FLUX"] - FLUX) < 2 * meta["FLUX_ERR"] < 0.3 * FLUX and meta["FLUX_UL"] > FLUX
    assert abs(meta["INDEX"] - INDEX) < 2 * meta["INDEXERR"] < 0.25
    total = rows["ts_scan"].data.sum(axis=0)
    at_index, at_flux = np.unravel_index(total.argmax(), total.shape)
    assert total.max() == pytest.approx(meta["TS"], abs=2)
    assert meta["SCANINDX"][at_index] == pytest.approx(meta["INDEX"], abs=0.1)
    assert meta["SCANFLUX"][at_flux] == pytest.approx(meta["FLUX"], rel=0.1)


def test_a_list_given_twice_shares_its_photons(stack):
    once, twice = (stack(vstack([places(1)] * times), index=INDEX) for times in (1, 2))
    assert 2 * twice.meta["FLUX"] == pytest.approx(once.meta["FLUX"], rel=0.1)
    assert twice.meta["TS"] == pytest.approx(once.meta["TS"], rel=0.15)
    assert all("overlap" in flags for flags in twice["flags"])


def test_few_blank_stacks_pass_the_threshold(stack):
    first = stack(places(2, 30), blanks=100).meta
    assert "INDEXERR" not in first and first["INDEX"] == 2 and first["FLUX_UL"] < FLUX
    assert 2.7 < first["TS_5PCT"] < 7
    ts = np.array([stack(places(seed, 30)).meta["TS"] for seed in range(10, 30)])
    assert np.count_nonzero(ts > first["TS_5PCT"]) <= 3 < np.count_nonzero(ts > 0)


def test_weights_from_a_column_raise_the_ts():
    positions = places(3)
    positions["Distance"] = np.random.default_rng(3).uniform(10, 60, len(positions))
    fluxes = 1.5e-8 / positions["Distance"].data ** 2
    sky = simulate(positions, fluxes, 2)
    options = {"exposure": sky.exposure, "blanks": 0, "index": INDEX, "quiet": True}
    weighted = fermifast.stack(sky.photons, positions, weights="distance", weight_power=-2, **options)
    assert abs(weighted.meta["FLUX"] - fluxes.mean()) < 2 * weighted.meta["FLUX_ERR"]
    assert (
        weighted["weight"].data == pytest.approx(fluxes / fluxes.mean()) and "Distance" in weighted.colnames
    )
    assert weighted.meta["TS"] > 1.4 * fermifast.stack(sky.photons, positions, **options).meta["TS"]


def test_a_bright_source_and_a_position_outside(stack):
    positions = vstack([Table({"ra": [150.01, 200.0], "dec": [30.0, 30.0]}), places(2, 30)])
    rows, without = stack(positions), stack(positions, max_ts=25)
    assert list(rows["flags"][:2]) == ["detected", "outside,left_out"] and np.isnan(rows["flux_ul"][1])
    assert rows["flux"][0] == pytest.approx(BRIGHT.spectrum.flux(1e3, 1e6), rel=0.15)
    assert without["flags"][0] == "detected,left_out" and without.meta["NSTACKED"] == 30
    assert without.meta["FLUX_UL"] == pytest.approx(stack(places(2, 30)).meta["FLUX_UL"], rel=0.02)
    with pytest.raises(InputError, match="no position is left"):
        stack(positions[:2], max_ts=25)


def test_a_position_with_an_empty_weight_is_left_out(stack):
    positions = places(2, 30)
    positions["mass"] = np.ma.masked_array(np.ones(30), np.arange(30) == 3)
    rows = stack(positions, weights="mass")
    assert rows.meta["NSTACKED"] == 29 and "left_out" in rows["flags"][3]


def test_no_exposure_gives_photons_and_threads_change_nothing(stack):
    one, two = (stack(places(1), exposure=None, blanks=2, threads=threads) for threads in (1, 2))
    assert "FLUX" not in one.meta and "flux" not in one.colnames
    assert one.meta["NSRC"] == pytest.approx(stack(places(1)).meta["NSRC"], rel=0.03)
    assert one.meta == two.meta and np.array_equal(one["ts_scan"], two["ts_scan"])


def test_blanks_keep_their_latitude_and_avoid_sources_and_the_edge():
    source = Source("plane", 266.4, -28.94, Spectrum.power_law(1e-10, 2.0))
    survey = SURVEY | {"region": "circle(266.4,-28.94,4)", "weeks": 10}
    sky = fermifast.simulate(sources=SkyModel([source]), background="isotropic", **survey)
    ra, dec = np.array([267.6, 264.5]), np.array([-27.2, -31.6])
    fit = fit_sky(open_dataset(sky.photons, {}, positions=(ra, dec)))
    members = Members(ra, dec, np.array([1.0, 3.0]), np.array([-1, -1]))
    blanks = ModelSources(fit).blanks(members, 200, np.random.default_rng(0))
    assert (
        list(blanks.factor[:4]) == [1, 3, 1, 3] and fit.field.coverage.contains(blanks.ra, blanks.dec).all()
    )
    assert np.abs(icrs_to_galactic(blanks.ra, blanks.dec)[1]).max() < 0.5
    assert nearest(blanks.ra, blanks.dec, ra, dec)[1].min() > 0.35
    assert nearest(blanks.ra, blanks.dec, [source.ra], [source.dec])[1].min() > 0.9


@pytest.mark.parametrize(("suffix", "index"), [("fits", None), ("csv", 2.0), ("ecsv", None), ("vot", 2.0)])
def test_every_format_can_be_drawn(stack, tmp_path, suffix, index):
    output = tmp_path / f"stack.{suffix}"
    meta = stack(places(1)[:20], blanks=3, index=index, output=output).meta
    left, growth, *_ = fermifast.figures.stack(output).axes
    assert left.get_title("left") == f"20 positions: TS {meta['TS']:.1f}"
    assert growth.lines[0].get_ydata()[-1] == pytest.approx(meta["TS"], abs=0.5)


def test_the_command_prints_the_stack_and_draws_it(cli, tmp_path):
    fermifast.simulate(sources=SkyModel([BRIGHT]), output=tmp_path / "ft1.fits", **SURVEY | {"weeks": 20})
    places(1, 5).write(tmp_path / "list.csv")
    words = "--positions", tmp_path / "list.csv", "--blanks", 20, "--plot", tmp_path / "stack.png"
    status, text, error = cli("stack", tmp_path / "ft1.fits", *words)
    assert status == 0 and "stack:  5 positions" in text and "5% of their stacks" in text, error
    assert (tmp_path / "stack.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": "mass"}, "has no column 'mass'"),
        ({"weights": "z"}, "row 2 has z = -1"),
        ({"weights": "d", "weight_power": -2}, "row 1 has d = 0"),
        ({"weights": "kind"}, "row 1 has kind = a"),
        ({"weight_power": 2}, "needs `weights`"),
        ({"index": float("nan")}, "must be a number"),
        ({"blanks": -1}, "must be a whole number"),
    ],
)
def test_bad_options_are_refused_before_the_photons_are_read(options, cause):
    positions = Table({"ra": [1, 2], "dec": [3, 4], "z": [1, -1], "d": [0, 1], "kind": ["a", "b"]})
    with pytest.raises(InputError, match=cause):
        fermifast.stack("absent.fits", positions, **options)
