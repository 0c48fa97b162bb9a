"""Spectra in bands, against simulated truth, the Crab and gammapy."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table, vstack

import fermifast
from fermifast import InputError, Shape, SkyModel, Source, Spectrum
from fermifast.estimators.bands import Bands
from fermifast.io.tables import read_table

SKY = SkyModel(
    [
        Source("bright", 150.0, 30.0, Spectrum.log_parabola(6e-11, 2.0, 0.05)),
        Source("beside", 150.0, 30.25, Spectrum.power_law(1e-11, 2.3)),
        Source("pulsar", 152.5, 31.0, Spectrum.cutoff(1.5e-11, 1.8, 0.3, 1.0)),
        Source("disk", 147.5, 29.0, Spectrum.power_law(1.5e-11, 2.0), Shape("disk", 0.5)),
        Source("twin A", 151.0, 27.5, Spectrum.power_law(1e-11, 2.8), aliases=("twins",)),
        Source("twin B", 151.0, 27.51, Spectrum.power_law(2e-12, 1.6)),
    ]
)
SURVEY = {"irf": "P8R3_SOURCE_V3", "region": "circle(150,30,6)", "weeks": 200, "quiet": True}


@pytest.fixture(scope="module")
def sky():
    return fermifast.simulate(sources=SKY, background="isotropic", seed=3, **SURVEY)


@pytest.fixture(scope="module")
def sed(sky):
    def sed(target, **options):
        given = {"known": SKY, "exposure": sky.exposure, "quiet": True} | options
        return fermifast.sed(given.pop("photons", sky.photons), target=target, **given)

    return sed


def pulls(rows, *names):
    true = [sum(SKY[name].spectrum.flux(row["e_min"], row["e_max"]) for name in names) for row in rows]
    return np.asarray((rows["flux"] - true) / rows["flux_err"])


@pytest.mark.parametrize("bands", [None, [1100, 1250, 2000, 5000, 21_000, 1e5]])
def test_points_a_close_pair_and_a_disk_have_their_true_fluxes(sed, bands):
    names = ["bright", "beside", "pulsar", "disk"]
    rows = sed(names, bands=bands)
    assert list(dict.fromkeys(rows["name"])) == names
    seen = rows[rows["ts"] > 9]
    found = np.concatenate([pulls(seen[seen["name"] == name], name) for name in names])
    assert len(found) > 15 and abs(found.mean()) < 0.6 and 0.6 < found.std() < 1.4
    if bands:
        assert list(rows["e_min"][:5]) == bands[:-1]


def test_a_photon_counts_only_in_the_band_of_its_own_energy(sky, sed):
    """A line at 20 GeV lies in one bin of the model with the band below it."""
    line = Source("line", 148.0, 32.0, Spectrum.power_law(1e-10, 2.0))
    narrow = {"emin": 20_500, "emax": 22_000, "no_dispersion": True, "background": "none"}
    added = fermifast.simulate(sources=SkyModel([line]), seed=4, **SURVEY, **narrow).photons
    photons = vstack([sky.photons, added], metadata_conflicts="silent")
    photons.meta = sky.photons.meta
    rows = sed("148,32", photons=photons, bands=[10_000, 20_000, 23_000, 50_000])
    assert list(rows["is_ul"]) == [True, False, True]
    assert rows["n_source"][1] == pytest.approx(len(added), rel=0.15)


def test_a_neighbour_that_departs_from_its_spectrum_does_not_leak(sky, sed):
    bump = Source("bump", 150.0, 30.0, Spectrum.power_law(6e-11, 2.0))
    narrow = {"emin": 1800, "emax": 3100, "no_dispersion": True, "background": "none"}
    added = fermifast.simulate(sources=SkyModel([bump]), seed=5, **SURVEY, **narrow).photons
    photons = vstack([sky.photons, added], metadata_conflicts="silent")
    photons.meta = sky.photons.meta
    rows = sed("beside", photons=photons, bands="4/decade")[:3]
    assert np.all(np.abs(pulls(rows, "beside")) < 2.5)


def test_default_bands_follow_the_brightness_and_limits_hold_three_photons(sed):
    rows = sed(["bright", "148,33", "pulsar", "170,30"])
    bright, blank, pulsar, outside = (rows[rows["source"] == k] for k in range(4))
    assert len(bright) > 6 and np.all(bright["e_max"] / bright["e_min"] < 3.17)
    assert (bright["e_min"][0], bright["e_max"][-1]) == pytest.approx((1e3, 1e6))
    assert len(blank) == 3 and blank["is_ul"].all() and np.isnan(blank["fit_e2dnde"]).all()
    # Far beyond the cut-off, the limit is that of an empty band.
    for last in (blank[-1], pulsar[-1]):
        assert last["n_source_ul"] == pytest.approx(3.1, abs=0.2) and last["norm_ul"] < 10.01
    assert 0.7 < pulsar["flux_ul"][-1] / blank["flux_ul"][-1] < 1.4
    assert np.isnan(outside["flux_ul"]).all() and set(outside["flags"]) == {"outside"}


def test_the_profile_gives_the_ts_and_the_errors(sed):
    for row in sed("beside", bands=[1e3, 3e3, 1e4, 1e5]):
        ends = row["norm"] + np.array([-row["norm_errn"], row["norm_errp"]])
        assert np.interp(ends, row["norm_scan"], row["stat_scan"]) == pytest.approx([1, 1], abs=0.1)
        assert 0.6 * row["ts"] < row["stat_scan"][0] < row["ts"] == row["stat_null"]
        assert row["flux"] == pytest.approx(row["norm"] * row["ref_flux"])


def test_sources_at_one_place_are_summed_unless_refused(sed):
    rows = sed("twins", bands=[1e3, 1e4, 1e6])
    assert list(rows["name"]) == ["twin A + twin B"] * 2 and "share one place" in rows.meta["NOTICES"][-1]
    assert np.all(np.abs(pulls(rows, "twin A", "twin B")) < 2.5)
    both = sed(["twin B", "twin A"], bands=[1e3, 1e4, 1e6], no_blends=True)
    assert both["flux"].data == pytest.approx(rows["flux"].data, rel=0.02)
    alone = sed("twins", bands=[1e3, 1e4, 1e6], no_blends=True)
    assert set(alone["name"]) == {"twin A"} and alone["flux"][1] < 0.6 * rows["flux"][1]


def test_no_catalogue_a_saved_model_a_forced_form_and_no_exposure_agree(sed, tmp_path):
    saved, bands = tmp_path / "field.sky", [1e3, 3e3, 1e4]
    known = sed("pulsar", bands=bands, save_model=saved)
    for options in ({"known": None}, {"known": None, "model": saved}, {"known": None, "spectrum": "lp"}):
        assert sed("152.5,31", bands=bands, **options)["flux"].data == pytest.approx(known["flux"], rel=0.04)
    bare = sed("pulsar", bands=bands, exposure=None, plot=tmp_path / "photons.png")
    assert "flux" not in bare.colnames and bare["n_source"].data == pytest.approx(known["n_source"], rel=0.04)


def test_threads_change_nothing(sed):
    one, two = (sed(["bright", "disk"], threads=threads) for threads in (1, 2))
    assert np.array_equal(one["stat_scan"], two["stat_scan"])


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv", "vot"])
def test_every_format_can_be_drawn(sed, tmp_path, suffix):
    rows = sed(["bright", "148,33"], output=tmp_path / f"sed.{suffix}")
    assert read_table(tmp_path / f"sed.{suffix}")["stat_scan"].data == pytest.approx(rows["stat_scan"])
    (axes,) = fermifast.figures.spectra(tmp_path / f"sed.{suffix}", sources="bright").axes
    assert set(axes.get_legend_handles_labels()[1]) >= {"band", "fitted spectrum, ±1σ"}


@pytest.mark.parametrize(
    "given",
    [
        "1GeV,10GeV,1e5",
        "1 GeV, 10 GeV, 100 GeV",
        "1000 10000 100000",
        [1e3, "10GeV", 1e5],
        [1, 10, 100] * u.GeV,
    ],
)
def test_edges_in_any_spelling(given):
    assert Bands.parse(given).within(100, 1e6) == pytest.approx([1e3, 1e4, 1e5])


def test_numbers_of_bands_and_a_band_that_sticks_out():
    assert Bands.parse(2).within(100, 1e6) == pytest.approx([1e2, 1e4, 1e6])
    assert len(Bands.parse("3/decade").within(100, 1e6)) == 13
    assert Bands.parse("1e3,1e4,1e6").within(100, 3e5) == pytest.approx([1e3, 1e4, 3e5])


@pytest.mark.parametrize(
    ("bands", "cause"),
    [
        ("1GeV", "needs 2 to"),
        ("", "needs 2 to"),
        ("0", "no number of bands"),
        ("3GeV,1GeV", "must rise"),
        ("1GeV,ten", "not an energy"),
        ("1,3,10", "outside the photons"),
    ],
)
def test_bad_bands_are_refused(sed, bands, cause):
    with pytest.raises(InputError, match=cause):
        sed("bright", bands=bands)


@pytest.mark.filterwarnings("ignore")
def test_the_crab_has_the_fluxes_of_4fgl_and_gammapy_reads_them(cli, data, tmp_path):
    estimators = pytest.importorskip("gammapy.estimators")
    from matplotlib.figure import Figure

    folder, output = data / "photons/crab-3yr", tmp_path / "sed.fits"
    words = [folder / f"ft1-{kind}.fits.gz" for kind in ("front", "back")]
    words += [
        word for kind in ("front", "back") for word in ("--exposure", folder / f"exposure-{kind}.fits.gz")
    ]
    words += [
        "--known",
        data / "catalogs/4fgl-dr4.fit.gz",
        "--templates",
        data / "catalogs/4fgl-dr4-templates",
    ]
    words += ["--target", "Crab Nebula", "--bands", "1GeV,3GeV,10GeV,30GeV,100GeV", "-o", output]
    status, text, error = cli("sed", *words, "--plot", tmp_path / "sed.pdf")
    assert status == 0 and "4 bands" in text, error
    rows = Table.read(output)
    assert rows["flux"].data == pytest.approx([1.44e-7, 3.59e-8, 6.31e-9, 1.65e-9], rel=0.1)
    points = estimators.FluxPoints.read(output)
    assert points.e2dnde.quantity.to_value("MeV cm-2 s-1").ravel() == pytest.approx(rows["e2dnde"], rel=1e-4)
    axes = points.plot_ts_profiles(ax=Figure().add_subplot(), sed_type="e2dnde")
    assert np.ma.count(np.ma.masked_invalid(axes.collections[0].get_array()), axis=0).min() > 0
