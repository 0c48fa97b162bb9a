"""`fit`, `--known` and saved models, on a simulated field."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast import InputError, Shape, SkyModel, Source, Spectrum
from fermifast.search.deep import Fit
from fermifast.sky.frames import separation

PULSAR = Spectrum.cutoff(1.2e-11, 1.9, 0.25, pivot=1500)
TRUE = SkyModel(
    [
        Source("pulsar", 150.0, 30.0, PULSAR, aliases=("PSR 1",)),
        Source("neighbour", 150.25, 30.0, Spectrum.power_law(4e-12, 2.3)),
        Source("remnant", 152.5, 31.5, Spectrum.power_law(1e-11, 2.0), Shape("disk", 0.6)),
        Source("blazar", 146.0, 28.0, Spectrum.log_parabola(8e-12, 2.0, 0.08)),
        Source("unlisted", 149.0, 33.5, Spectrum.power_law(3e-12, 2.0)),
    ]
)


def scaled(source, factor):
    return replace(source, spectrum=replace(source.spectrum, norm=factor * source.spectrum.norm))


# The blazar has flared a hundredfold, and one source has gone.
GONE = Source("gone", 153.0, 27.0, Spectrum.power_law(5e-12, 2.2))
KNOWN = SkyModel([*map(scaled, TRUE.sources[:4], (0.7, 1.5, 0.5, 0.01)), GONE])


@pytest.fixture(scope="module")
def given(simulate_field):
    """The photons and their options."""
    sky = simulate_field(sources=TRUE, weeks=150)
    return {"photons": fermifast.Index(sky.photons, quiet=True), "exposure": sky.exposure, "quiet": True}


@pytest.fixture(scope="module")
def saved(given, tmp_path_factory):
    """The catalogue of a search beside the known sources, and the file of its model."""
    path = tmp_path_factory.mktemp("model") / "field.sky"
    return fermifast.detect(**given, known=KNOWN, save_model=path), path


def pulls(rows):
    true = [TRUE[name].spectrum.flux(rows.meta["EMIN"], rows.meta["EMAX"]) for name in rows["name"]]
    return (rows["flux"].value - true) / rows["flux_err"].value


def notices(table):
    return " ".join(table.meta.get("NOTICES", []))


def test_fit_recovers_every_spectrum_and_shape(given):
    rows = fermifast.fit(**given, known=KNOWN)
    assert list(rows["name"][[0, -1]]) == ["pulsar", "gone"] and np.all(np.diff(rows["ts"]) <= 0)
    by_name = {row["name"]: (row["spectrum"], row["shape"]) for row in rows[:4]}
    assert by_name == {s.name: (s.spectrum.kind, s.shape.kind) for s in TRUE.sources[:4]}
    assert (abs(pulls(rows[:4])) < 3).all() and not any("unconverged" in flags for flags in rows["flags"])
    true = PULSAR.at_pivot(rows["pivot_energy"][0])
    for column, value in {"dnde": true.norm, "alpha": true.index, "beta": true.beta}.items():
        assert abs(rows[column][0] - value) < 3 * rows[f"{column}_err"][0], column
    assert rows["ts"][-1] < 9 and rows["flux_ul"][-1] < 0.1 * GONE.spectrum.flux(1e3, 1e6)


def test_targets_come_first_and_the_radius_chooses_the_rest(given):
    def names(**options):
        return list(fermifast.fit(**given, known=KNOWN, **options)["name"])

    assert names(target="neighbour", free_radius=0) == ["neighbour"]
    assert names(target=["blazar", "psr1"], free_radius=1) == ["blazar", "pulsar", "neighbour"]
    assert names(target="150.24,30.01", free_radius=1) == ["neighbour", "pulsar"]
    assert "blazar" not in names(target="pulsar")


def test_errors_include_the_covariance_with_a_free_neighbour(given):
    free, held = (fermifast.fit(**given, known=TRUE, target="neighbour", free_radius=r)[0] for r in (1, 0))
    assert 1.05 < free["flux_err"] / held["flux_err"] < 2


def test_a_new_position_and_a_chosen_spectrum(given):
    row = fermifast.fit(**given, known=KNOWN, target="149,33.5")[0]
    assert (row["name"], row["spectrum"]) == ("FF J0956.0+3330", "pl")
    assert abs(row["flux"] - TRUE["unlisted"].spectrum.flux(1e3, 1e6)) < 3 * row["flux_err"]
    rows = {
        k: fermifast.fit(**given, known=KNOWN, target="pulsar", spectrum=k)[0] for k in ("pl", "lp", "plec")
    }
    assert [row["spectrum"] for row in rows.values()] == list(rows)
    assert rows["pl"]["beta"] == 0 and rows["lp"]["beta"] > 5 * rows["lp"]["beta_err"]


def test_what_is_fixed_stays(given):
    model = SkyModel.read(KNOWN)
    model.fix("neighbour")
    model.fix("remnant", "index")
    rows = fermifast.fit(**given, known=model, target="remnant", free_radius=5)
    assert "neighbour" not in rows["name"] and (rows["alpha"][0], rows["index"][0]) == (2, 2)
    assert np.isnan(rows["index_err"][0]) and abs(pulls(rows[:1])) < 3
    assert "a target's is always fitted" in notices(fermifast.fit(**given, known=model, target="neighbour"))


def test_fit_needs_no_exposure(given):
    with_it, without = (fermifast.fit(**given | more, known=KNOWN)[:4] for more in ({}, {"exposure": None}))
    assert "flux" not in without.colnames
    assert (abs(without["n_source"] - with_it["n_source"]) < 0.3 * with_it["n_source_err"]).all()


def test_dispersion_raises_the_flux_above_1_gev(given):
    on, off = (fermifast.fit(**given, known=KNOWN, target="blazar", no_dispersion=x) for x in (False, True))
    assert 1.02 < on["flux"][0] / off["flux"][0] < 1.07 and off.meta["NO_EDISP"]


def test_a_search_lists_known_sources_by_name_and_flags_the_rest(saved, distances):
    rows, _ = saved
    is_new = np.array(["new" in flags for flags in rows["flags"]])
    assert set(rows["name"][~is_new]) == {"pulsar", "neighbour", "remnant", "blazar"}
    assert distances(rows[is_new], {"ra": [149.0], "dec": [33.5]}) == pytest.approx([0], abs=0.05)
    assert (abs(pulls(rows[~is_new])) < 3).all() and (rows["ts_plain"] > 0.99 * rows["ts"]).all()


def test_a_saved_model_holds_the_catalogue_and_gives_it_again(given, saved):
    rows, path = saved
    model = SkyModel.read(path)
    fluxes = [model[name].spectrum.flux(rows.meta["EMIN"], rows.meta["EMAX"]) for name in rows["name"]]
    np.testing.assert_allclose(fluxes, rows["flux"].value, rtol=1e-3)
    again = fermifast.detect(**given, model=path)
    assert again.meta["ROUNDS"] == 0 and all(
        list(again[name]) == list(rows[name]) for name in ("name", "flags")
    )
    probed = fermifast.probe(**given, positions=rows["name", "ra", "dec"], model=path)
    for table in (again, probed):
        assert (abs(table["n_source"] - rows["n_source"]) < 0.2 * rows["n_source_err"]).all()
        assert not notices(table)


@pytest.mark.parametrize(("cut", "word"), [({"emin": 3000}, "energies"), ({"evtype": "front"}, "types")])
def test_a_model_is_fitted_again_for_other_cuts(given, saved, cut, word):
    options = given | cut | ({"exposure": None} if "evtype" in cut else {})
    rows, plain = (fermifast.probe(**options, target="146,28", **more) for more in ({"model": saved[1]}, {}))
    assert word in notices(rows) and "fitted again" in notices(rows)
    assert abs(rows["n_source"][0] - plain["n_source"][0]) < 0.3 * plain["n_source_err"][0]


def test_an_edit_to_a_saved_model_takes_effect(given, saved):
    model = SkyModel.read(saved[1])
    model.remove("neighbour")
    rows = fermifast.detect(**given, model=model)
    assert "neighbour" not in rows["name"] and rows["flux"][0] > 1.05 * saved[0]["flux"][0]


def test_a_model_is_refused_beyond_its_sky(given, tmp_path):
    fermifast.detect(**given, region="circle(146,28,1)", save_model=tmp_path / "part.sky")
    with pytest.raises(InputError, match=r"part.sky: was fitted in .* knows nothing"):
        fermifast.probe(**given, target="152.5,31.5", model=tmp_path / "part.sky")
    assert "holds only the sources of" in notices(fermifast.detect(**given, model=tmp_path / "part.sky"))


@pytest.mark.parametrize("origin", ["known", "model"])
@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("probe", {"target": "remnant"}),
        ("weights", {"target": "remnant"}),
        ("lightcurve", {"target": "remnant", "bin": "50w"}),
        ("fit", {"target": "remnant"}),
        ("flares", {"window": "50w"}),
        ("slices", {"window": "75w", "exposure": None}),
        ("inject", {"rounds": 1}),
        ("bootstrap", {"resamples": 2}),
        ("null", {"skies": 1}),
    ],
)
def test_every_command_starts_from_a_sky_and_saves_its_own(given, saved, tmp_path, command, options, origin):
    start = {origin: saved[1] if origin == "model" else KNOWN, "save_model": tmp_path / "own.sky"}
    result = getattr(fermifast, command)(**given | options, **start)
    assert origin.upper() in result.meta
    own = SkyModel.read(tmp_path / "own.sky")
    assert own["remnant"].shape == TRUE["remnant"].shape and own["remnant"].ts > 500
    with pytest.raises(InputError, match=r"own.sky.*exists"):
        getattr(fermifast, command)(**given | options, **start)


def test_the_weights_of_a_disk_sum_to_its_photons(given, saved):
    pairs = fermifast.weights(**given, target="remnant", model=saved[1])
    (row,) = saved[0][saved[0]["name"] == "remnant"]
    assert pairs["weight"].sum() == pytest.approx(row["n_source"], rel=0.04)


def test_a_blind_search_finds_the_cut_off_and_fits_a_size(simulate_field):
    nebula = Source("nebula", 152.5, 31.5, Spectrum.power_law(2e-11, 2.0), Shape("gaussian", 0.37))
    sky = simulate_field(sources=SkyModel([scaled(TRUE[0], 20), nebula]))
    pulsar, wide = fermifast.detect(sky.photons, quiet=True)
    assert (pulsar["spectrum"], pulsar["shape"], wide["shape"]) == ("plec", "point", "gaussian")
    assert abs(wide["extension"] - 0.37) < 3 * wide["extension_err"] < 0.06


@pytest.mark.parametrize(("widening", "irf"), [(1.08, "P8R3_SOURCE_V3"), (1.25, "P8R2_SOURCE_V6")])
def test_a_bright_source_stays_one_point_under_a_wrong_psf(simulate_field, widening, irf):
    sky = simulate_field(sources={"ra": [150.0], "dec": [30.0], "n_photons": [40_000], "index": [2.0]})
    photons = sky.photons.copy()
    near = separation(150, 30, photons["RA"], photons["DEC"]) < 4.5
    for name, centre in (("RA", 150), ("DEC", 30)):
        photons[name][near] = centre + widening * (photons[name][near] - centre)
    rows = fermifast.detect(photons, irf=irf, region="circle(150,30,2)", quiet=True)
    assert list(rows["shape"]) == ["point"]


def test_a_fit_that_did_not_converge_says_so(given, monkeypatch):
    def measure(fit, min_ts):
        values = real(fit, min_ts)
        return values | {"converged": np.arange(len(values["ra"])) > 0}

    real = Fit.measure
    monkeypatch.setattr(Fit, "measure", measure)
    rows = fermifast.detect(**given, known=KNOWN)
    assert ["unconverged" in flags for flags in rows["flags"]] == [True] + [False] * 4
    assert "did not converge for 1 of 5" in notices(rows)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"spectrum": "pl"}, "needs"),
        ({"target": "pulsar", "spectrum": "band"}, "must be pl, lp or plec"),
        ({"target": "pulsar", "free_radius": -1}, "0 or more"),
        ({"known": None}, "fetch --catalog"),
        ({"known": Table({"ra": [10.0], "dec": [-60.0]})}, "no known source is free"),
    ],
)
def test_refusals(given, options, cause):
    with pytest.raises(InputError, match=cause):
        fermifast.fit(**given, **{"known": KNOWN} | options)
