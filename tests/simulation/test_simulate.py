import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import fermifast
from fermifast.io.tables import read_table
from fermifast.photons import gti
from fermifast.simulation import background
from fermifast.simulation.spectra import catalogue_spectra
from fermifast.sky.frames import separation

SMALL = {"region": "circle(30,60,8)", "glow": "isotropic", "quiet": True}


@pytest.mark.parametrize("irf", ["P7REP_SOURCE_V15", "P8R3_SOURCE_V3"])
def test_the_file_is_a_valid_ft1_that_needs_no_options(cli, tmp_path, irf):
    paths = [tmp_path / name for name in ("sky.fits", "truth.ecsv", "exposure.fits")]
    options = ["--photons", 5000, "--weeks", 4, "--emin", "0.5GeV", "--region", SMALL["region"], "--irf", irf]
    outputs = ["-o", paths[0], "--truth", paths[1], "--exposure", paths[2]]
    assert cli("simulate", *options, "--glow", "isotropic", *outputs)[0] == 0
    with fits.open(paths[0]) as hdus:
        hdus.verify("exception")
        events, good = hdus["EVENTS"].data, np.column_stack([hdus["GTI"].data[k] for k in ("START", "STOP")])
        assert len(events) == len(set(zip(events["RUN_ID"], events["EVENT_ID"], strict=True))) == 5000
        assert (np.diff(events["TIME"]) >= 0).all()
        assert gti.contains(good.astype(float), events["TIME"]).all()
        assert events["ENERGY"].min() >= 500
        assert separation(events["RA"], events["DEC"], 30, 60).max() <= 8.0001
    found = fermifast.probe(paths[0], read_table(paths[1])[:1], exposure=paths[2], quiet=True)
    assert (found.meta["IRF"], found.meta["NPHOTONS"], found.meta["EMIN"]) == (irf, 5000, 500)
    assert "NOTICES" not in found.meta


def test_the_seed_fixes_the_sky_in_memory_and_in_weekly_files(tmp_path):
    first, other = (fermifast.simulate(weeks=3, seed=seed, **SMALL) for seed in (5, 6))
    fermifast.simulate(weeks=3, seed=5, weekly=True, output=tmp_path, **SMALL)
    weeks = [fits.getdata(path, "EVENTS") for path in sorted(tmp_path.iterdir())]
    assert len(weeks) == 3
    for name in ("RA", "ENERGY", "TIME"):
        np.testing.assert_array_equal(np.concatenate([week[name] for week in weeks]), first.photons[name])
    assert not set(first.photons["TIME"]) & set(other.photons["TIME"])


def test_a_sources_photons_follow_the_exposure_and_the_psf():
    source = {"ra": [359.9], "dec": [88.0], "flux": [2e-6], "index": [2.3]}
    sky = fermifast.simulate(sources=source, glow="none", weeks=8, emax="100GeV", quiet=True)
    photons, energies = sky.photons, sky.exposure.meta["ENERGIES"]
    per_log = 2e-6 * 1.3 * (energies / 1000) ** -1.3 / (1 - 100**-1.3) * sky.exposure["exposure"][0]
    expected = np.trapezoid(per_log, np.log(energies))
    assert len(photons) == sky["n_photons"][0] == pytest.approx(expected, rel=0.04)
    assert (photons["ENERGY"] > 1e4).mean() == pytest.approx(
        np.trapezoid(per_log[8:], np.log(energies[8:])) / expected, rel=0.15
    )
    index = fermifast.Index(photons, coverage="all-sky", quiet=True)
    statistics = index.statistics(359.9, 88.0)
    assert statistics["n_photons"] / len(photons) == pytest.approx(0.95, abs=0.01)
    assert statistics["mean_frac"] == pytest.approx(0.5, abs=0.012)


def test_flares_and_uneven_weeks():
    options = {"flares": 5, "flare_photons": 20, "flare_length": "2d", "uneven": 3, "weeks": 12}
    sky = fermifast.simulate(sources="none", glow="isotropic", emin=5000, quiet=True, **options)
    time, origin = sky.photons["TIME"], sky.photons["MC_SRC_ID"]
    assert list(sky["n_photons"]) == [20] * 5
    for row, flare in enumerate(sky):
        assert flare["tstart"] <= time[origin == row].min() < time[origin == row].max() <= flare["tstop"]
    weekly = np.histogram(time[origin < 0], 12)[0]
    assert weekly.max() / weekly.min() == pytest.approx(3, rel=0.25)


def test_the_clumps_have_their_stated_size_and_spectrum(monkeypatch):
    monkeypatch.setattr(background, "NSIDE", 64)
    monkeypatch.setattr(background, "CLUMP_LMAX", 128)
    clumps = background.clumps(np.random.default_rng(0))
    assert (clumps.mean(), clumps.std()) == pytest.approx((1, 0.22), abs=0.015)
    power = healpy.anafast(np.log(clumps), lmax=128)[10:]
    assert np.polyfit(np.log(np.arange(10, 129) + 20), np.log(power), 1)[0] == pytest.approx(-2.8, abs=0.2)


@pytest.mark.parametrize(
    ("name", "column", "band"),
    [
        ("3fgl", "Flux1000", (1e3, 1e5)),
        ("4fgl-dr1", "Flux1000", (1e3, 1e5)),
        ("3fhl", "Flux", (1e4, 1e6)),
        ("2fhl", "Flux50", (5e4, 2e6)),
    ],
)
def test_catalogue_spectra_give_the_catalogues_fluxes(data, name, column, band):
    table = Table(read_table(data / "catalogs" / f"{name}.fit.gz"))
    with np.errstate(all="ignore"):
        ratio = catalogue_spectra(table, name).fluxes(np.geomspace(*band, 200)).sum(axis=1) / table[column]
    assert (abs(ratio - 1) < 0.03).mean() > 0.98
