import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast.biases import timing
from fermifast.biases.rounds import judge
from fermifast.photons import gti
from fermifast.sky.frames import separation


def separations(first, second):
    return separation(first["ra"][:, None], first["dec"][:, None], second["ra"], second["dec"])


@pytest.mark.parametrize("method", ["deep", "flat"])
def test_bright_sources_are_found_and_empty_ones_are_not(index, method):
    trials = fermifast.inject(index, method=method, counts=[0, 100], grid=16, rounds=4, quiet=True)
    away = trials[(trials["nearest_source"] > 1) & (separation(trials["ra"], trials["dec"], 150, 30) < 9)]
    bright, empty = away[away["counts"] == 100], away[away["counts"] == 0]
    assert min(len(bright), len(empty)) > 20
    assert bright["found"].all()
    assert not empty["found"].any()
    assert np.mean(bright["n_injected"]) == pytest.approx(100, abs=6)
    assert np.median(bright["counts_found"]) == pytest.approx(100, rel=0.1)
    assert trials.selection is None


@pytest.mark.parametrize("method", ["deep", "flat"])
def test_verdicts_are_those_of_detect_on_the_same_sky(index, method, tmp_path):
    first = tmp_path / "first.ffi"
    trials = fermifast.inject(index, method=method, grid=16, rounds=1, first_sky=first, quiet=True)
    catalog = fermifast.detect(first, method=method, quiet=True)
    assert catalog.meta["NPHOTONS"] == len(index) + trials["n_injected"].sum()
    distance = separations(trials, catalog)
    assert 0 < trials["found"].sum() < len(trials)
    assert ((distance.min(axis=1) < 0.3) != trials["found"]).sum() <= 1
    found = np.asarray(trials["found"])
    assert np.median(trials["ts"][found] / catalog["ts"][distance.argmin(axis=1)[found]]) == pytest.approx(
        1, abs=0.03
    )


def test_the_grid_keeps_sources_apart_and_moves_each_round(trials):
    first, second = trials[trials["round"] == 0], trials[trials["round"] == 1]
    assert np.sort(separations(first, first), axis=1)[:, 1].min() > 1.4
    assert np.median(separations(first, second).min(axis=1)) > 0.3
    assert separation(trials["ra"], trials["dec"], 150, 30).max() < 10


def test_a_flux_gives_the_photons_that_the_simulator_gives(sky, index, simulate_field):
    flux = 3e-8 / u.cm**2 / u.s
    trials = fermifast.inject(index, exposure=sky.exposure, flux=flux, index=2.4, rounds=1, quiet=True)
    truth = simulate_field(2, trials["ra", "dec", "flux", "index"])
    np.testing.assert_allclose(trials["counts"], truth["n_expected"], rtol=0.02)


def test_injected_photons_take_the_real_angles_and_times(sky, tmp_path):
    photons = sky.photons
    middle = np.median(photons["TIME"])
    # A pointed observation with more exposure early on.
    kept = (photons["THETA"] < 35) & ((photons["TIME"] < middle) | (np.arange(len(photons)) % 4 == 0))
    options = {"counts": 2000, "rounds": 1, "method": "flat", "quiet": True}
    fermifast.inject(photons[kept], first_sky=tmp_path / "first.ffi", **options)
    both = fermifast.Index(tmp_path / "first.ffi", quiet=True)._dataset
    assert len(both) > 5 * kept.sum()
    assert np.mean(both.column("theta") < 38) > 0.85
    assert np.mean(both.column("time") < middle) == pytest.approx(0.8, abs=0.06)
    assert gti.contains(both.selection.gti, both.column("time")).all()


def test_a_real_source_is_not_mistaken_for_a_fainter_injected_one():
    real = {"ra": np.array([10.0]), "dec": np.zeros(1), "r95": np.array([0.02]), "n_source": np.array([50.0])}
    rows = Table({"ra": [10.01, 20.0], "dec": [0.0, 0.0], "r95": [0.02, 0.02]})

    def verdicts(photons):
        sources = {"ra": np.array([10.05, 20.05, 30]), "dec": np.zeros(3), "n_injected": np.full(3, photons)}
        return judge(sources, rows, real).tolist()

    assert verdicts(10) == [-1, 1, -1]
    assert verdicts(500) == [0, 1, -1]


def test_the_chance_of_a_flare_is_that_of_the_draws():
    rng = np.random.default_rng(0)
    flared = [len(timing.draw_flares(rng, (0, 10), 0.1, 4)) > 0 for _ in range(5000)]
    assert np.mean(flared) == pytest.approx(timing.chance_of_a_flare(0.1, 4, 10), abs=0.02)


def test_variable_sources_are_recovered_by_flares(index, tmp_path):
    first = tmp_path / "first.ffi"
    options = {"duty": 0.03, "flare_length": "4d", "window": "7d", "grid": 16, "rounds": 6, "quiet": True}
    trials = fermifast.inject(index, first_sky=first, **options)
    dark, strong = (
        trials[trials["n_flares"] == 0],
        trials[(trials["n_flares"] > 0) & (trials["over_threshold"] > 3)],
    )
    assert min(len(dark), len(strong)) > 10
    assert not dark["found"].any()
    assert not dark["n_injected"].any()
    assert strong["found"].mean() > 0.9
    assert trials["n_injected"].sum() == pytest.approx(trials["counts"].sum(), rel=0.35)
    ceiling = trials.selection(counts=1e4, index=2, ra=147, dec=27)
    assert ceiling == pytest.approx(np.mean(trials["n_flares"] > 0), abs=0.1)

    flares, one = fermifast.flares(first, window="7d", quiet=True), trials[trials["round"] == 0]
    assert ((separations(one, flares).min(axis=1) < 0.5) != one["found"]).sum() <= 2


def test_flares_get_no_photons_while_the_lat_looks_away(data):
    folder, options = data / "photons" / "nova-her", {"caldb": data / "caldb", "emin": 500, "quiet": True}
    trials = fermifast.inject(
        next(folder.glob("PH00*")),
        spacecraft=next(folder.glob("SC00*")),
        **{
            "counts": 200,
            "duty": 0.002,
            "flare_length": "600s",
            "grid": 32,
            "rounds": 2,
            "region": "circle(284.4,16.9,6)",
        }
        | options,
    )
    single = trials[trials["n_flares"] == 1]
    assert 0.3 < np.mean(single["n_injected"] == 0) < 0.9
    assert single["found"][single["n_injected"] > 50].mean() > 0.9


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--flux", "1e-9"], "--flux needs --exposure"),
        (["--counts", "1", "--flux", "1e-9"], "not both"),
        (["--counts", "9:3"], "a range must rise"),
        (["--counts", "many"], "must be a value, a list"),
        (["--counts", "nan"], "must lie between"),
        (["--counts", "10", "--selection", "s.fits"], "several fluxes"),
        (["--selection", "s.csv"], "written as FITS"),
        (["--index", "9"], "--index must lie between"),
        (["--grid", "6"], "power of two"),
        (["--rounds", "0"], "--rounds must be"),
        (["--seed", "-1"], "--seed must be"),
        (["--duty", "0.1"], "need --flare-length or --window"),
        (["--window", "7d", "--method", "flat"], "no --method"),
        (["--counts", "1e7", "--grid", "16", "--method", "flat"], "above the limit"),
    ],
)
def test_bad_options_are_refused_and_leave_nothing(cli, saved, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    status, _, error = cli("inject", saved, "-o", "out.fits", *arguments)
    assert status == 2
    assert cause in error
    assert not list(tmp_path.iterdir())


def test_on_2fhl_the_plane_is_less_sensitive_than_the_poles(data):
    photons = data / "photons" / "2fhl" / "ft1.fits.gz"
    region = "galactic box(330,30,-90,90)"
    trials = fermifast.inject(
        photons, caldb=data / "caldb", region=region, method="flat", grid=16, rounds=4, quiet=True
    )
    limits = trials.selection.sensitivity(trials["ra"], trials["dec"], 2.2)
    latitude = np.abs(trials["glat"])
    assert np.median(limits[latitude < 2]) > 1.2 * np.median(limits[latitude > 50])
