"""Spectra and light curves in the report, and the pages of targets, models and stacks."""

import re
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast import InputError, SkyModel, Source, Spectrum
from fermifast.comparison.sources import load_sources
from fermifast.io.tables import read_table
from fermifast.reporting import plots, words
from fermifast.reporting.series import by_row, read_series
from fermifast.reporting.spectra import catalogue_spectra

EDGES = np.geomspace(1e3, 1e6, 7)
LAW, PULSAR = Spectrum.power_law(1e-12, 2.0), Spectrum.cutoff(1e-11, 2.4, 0.4)


def catalogue(*spectra):
    """Rows a degree apart, whose bands lie on their spectra. The last band is a limit."""
    table = SkyModel(Source(f"s{k}", k % 360, k // 360, one) for k, one in enumerate(spectra)).to_table()
    fluxes = {one: [one.flux(*band) for band in pairwise(EDGES)] for one in set(spectra)}
    flux = np.array([fluxes[one] for one in spectra])
    table["band_flux"], table["band_flux_err"], table["band_flux_ul"] = flux, 0.1 * flux, 2 * flux
    table["band_ts"] = np.tile([100.0] * 5 + [1.0], (len(table), 1))
    table["ts"], table["flux"], table["dnde_err"], table["alpha_err"] = (
        500.0,
        flux.sum(1),
        table["dnde"] / 10,
        0.1,
    )
    table.meta.update(EMIN=1e3, EMAX=1e6, BANDS=EDGES.tolist())
    return table


def curves(names, ra, bins=4):
    """At Dec 0. The first bin of each is a limit, and the later sources vary more."""
    source, step = np.divmod(np.arange(len(names) * bins), bins)
    table = Table({"name": np.array(names)[source], "source": source, "ra": np.array(ra, float)[source]})
    table["dec"], table["mjd_start"], table["mjd_stop"] = 0.0, 55000.0 + step, 55001.0 + step
    table["rate"], table["rate_err"], table["rate_ul"] = 1e-3 * step, 1e-4, 5e-4
    table["flags"] = np.where(step == 0, "upper_limit", "")
    table["variability_index"], table["variability_dof"] = 10.0 * source, bins - 1
    return table


def points(page, figure, kind):
    return page.driver.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(title => title.textContent)",
        f"#close-up-{figure} .{kind} title",
    )


@pytest.fixture(scope="module")
def quasar(data, tmp_path_factory):
    folder, real = tmp_path_factory.mktemp("quasar"), data / "photons" / "3c279"
    files = SimpleNamespace(**{name: folder / f"{name}.fits" for name in ("fit", "sed", "curve", "stack")})
    files.model, files.photons, files.known = folder / "fit.sky", real / "PH00.fits", folder / "known.sky"
    SkyModel.read(data / "catalogs" / "4fgl-dr4.fit.gz").within("circle(194,-5.8,3)").save(files.known)
    given = {"spacecraft": real / "SC00.fits", "known": files.known, "quiet": True}
    fermifast.fit(files.photons, target="3c279", output=files.fit, save_model=files.model, **given)
    fermifast.sed(files.photons, target="3c279", output=files.sed, **given)
    fermifast.lightcurve(files.photons, target="3c279", bin="3h", output=files.curve, **given)
    fermifast.stack(files.photons, ([190.0, 198.0], [-3.0, -9.0]), blanks=5, output=files.stack, **given)
    return files


def test_bands_that_follow_the_spectrum_lie_on_its_line():
    found = catalogue_spectra(load_sources(catalogue(LAW, PULSAR)), [0, 1])
    law, pulsar = found[0], found[1]
    np.testing.assert_allclose(law["e2dnde"], 1e-6)
    np.testing.assert_allclose(pulsar["e2dnde"][:2], (pulsar["e_ref"] ** 2 * PULSAR(pulsar["e_ref"]))[:2])
    np.testing.assert_allclose(pulsar["fit_e2dnde"], pulsar["fit_energy"] ** 2 * PULSAR(pulsar["fit_energy"]))
    expected = np.hypot(0.1, 0.1 * np.log(law["fit_energy"] / 1000))
    np.testing.assert_allclose(law["fit_e2dnde_err"] / law["fit_e2dnde"], expected, rtol=1e-4)
    assert np.isfinite(law["e2dnde_ul"][-1]) and np.isnan(pulsar["e2dnde_ul"][-1])


def test_a_catalogues_error_band_is_near_that_of_the_full_covariance(quasar):
    ours, (exact,) = catalogue_spectra(load_sources(quasar.fit), [0])[0], read_series(quasar.sed, "sed")
    bands = [
        np.interp(
            ours["e_ref"], one["fit_energy"].ravel(), (one["fit_e2dnde_err"] / one["fit_e2dnde"]).ravel()
        )
        for one in (ours, exact)
    ]
    np.testing.assert_allclose(*bands, rtol=0.3)


def test_a_close_up_draws_its_own_spectrum_and_light_curve(visit, tmp_path):
    table = catalogue(LAW, PULSAR, LAW)
    table["ts"][2], table["band_ts"][2], table["flags"] = 1, 0, ["", "edge", ""]
    fermifast.report(table, lightcurve=curves(["s0"], [0]), output=tmp_path / "a.html", quiet=True)
    page = visit(tmp_path / "a.html")
    page.find("#table tbody tr").click()
    assert points(page, "spectrum", "detection")[1] == "3.2 GeV to 10 GeV: 1.6×10⁻¹² +1.6×10⁻¹³ −1.6×10⁻¹³"
    assert points(page, "spectrum", "limit") == ["320 GeV to 1 TeV: under 3.2×10⁻¹²"]
    # The flat line runs through the points.
    line, point = (page.find(f"#close-up-spectrum .{kind}").rect for kind in ("fit", "detection"))
    assert line["y"] + line["height"] / 2 == pytest.approx(point["y"] + point["height"] / 2, abs=2)
    assert points(page, "curve", "limit") == ["MJD 55000.000 to 55001.000: under 5×10⁻⁴"]
    assert len(points(page, "curve", "detection")) == 3

    page.find("#close-up-next").click()
    assert not page.find("#close-up-curve").is_displayed()
    assert page.find("#close-up-flags").text == words.FLAGS["edge"]
    page.find("#close-up-next").click()
    assert len(points(page, "spectrum", "limit")) == 6
    assert page.find("#close-up-spectrum .fit").get_attribute("points") == ""
    page.assert_clean()


def test_six_thousand_spectra_add_under_2_5_mb(tmp_path):
    fermifast.report(catalogue(*[PULSAR] * 6000), output=tmp_path / "a.html", quiet=True)
    (text,) = re.findall(r'"spectra":\{.*?\}', (tmp_path / "a.html").read_text(encoding="utf-8"))
    assert text.count("[") == 6000 and len(text) < 2.5e6


def test_the_most_variable_light_curves_get_the_room(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(plots, "CURVE_BYTES", 200)
    three = curves(["s0", "s1", "s2"], [0, 1, 2])
    fermifast.report(catalogue(LAW, LAW, LAW), lightcurve=three, output=tmp_path / "a.html")
    (text,) = re.findall(r'"curves":\{.*?\}', (tmp_path / "a.html").read_text(encoding="utf-8"))
    assert re.findall(r'"(\d)":', text) == ["2", "1"] and "room for the 2 most" in capsys.readouterr().err


def test_measurements_find_their_rows_by_name_or_else_by_place():
    table = catalogue(LAW, LAW, LAW, LAW)
    table["ra"] = [10, 10.01, 20, 30]
    given = curves(["s0 + s1", "s1", "other", "s3"], [10, 10, 20.05, 50])
    found = by_row(read_series(given, "lightcurve"), load_sources(table), "light curve")
    assert {row: one.name for row, one in found.items()} == {0: "s0 + s1", 1: "s1", 2: "other"}


def test_a_target_is_a_name_an_association_or_a_place(tmp_path):
    known = [("s0", 0.0, "Mkn 421"), ("s1", 1.0, "Pair"), ("s2", 2.0, "Pair"), ("faint", 0.1, "Near s0")]
    known = SkyModel(Source(n, ra, 0, LAW, aliases=(alias,)) for n, ra, alias in [*known, ("old", 3.05, "X")])
    table, given = catalogue(LAW, LAW, LAW, LAW), {"output": tmp_path / "a.html", "overwrite": True}
    for target, names in ((["mrk421", "0.02,0"], ["s0"]), ("pair", ["s1", "s2"]), ("x", ["s3"])):
        assert list(fermifast.report(table, target=target, known=known, **given)["name"]) == names
    for target, cause in (("near s0", "nearest is s0"), ("Mkn 42", "did you mean 'Mkn 421'"), (3, "as text")):
        with pytest.raises(InputError, match=cause):
            fermifast.report(table, target=target, known=known, **given)


def test_the_page_of_3c279(visit, cli, quasar, tmp_path):
    inputs = ("--sed", quasar.sed, "--lightcurve", quasar.curve, "--photons", quasar.photons)
    assert cli("report", quasar.fit, "--target", "3c279", *inputs, "-o", tmp_path / "a.html")[0] == 0
    page, row = visit(tmp_path / "a.html"), read_table(quasar.fit)[0]
    assert page.driver.title == "3C 279"
    for text in (words.measured(row["flux"], row["flux_err"]), "4FGL J1256.1-0547", "12h 56m", "-05° 47′"):
        assert text in page.find("#source").text
    assert len(page.driver.find_elements("css selector", "#spectrum tr")) == 1 + len(read_table(quasar.sed))
    assert "for a steady source" in page.find("#curve").text and "RBS 1194" in page.find("#surroundings").text
    page.assert_clean()


def test_a_saved_model_has_the_fits_fluxes_and_spectra(visit, cli, quasar, tmp_path):
    assert cli("report", "--model", quasar.model, "-o", tmp_path / "a.html")[0] == 0
    page = visit(tmp_path / "a.html")
    assert page.search("3c279") == ["4FGL J1256.1-0547"]
    assert float(page.column("flux")[0]) == pytest.approx(read_table(quasar.fit)["flux"][0], rel=0.02)
    page.find("#table tbody tr").click()
    assert page.find("#close-up-spectrum .fit").rect["width"] > 200
    page.assert_clean()


@pytest.mark.parametrize(
    ("name", "target", "text"),
    [
        ("sed", None, "The spectrum from sed"),
        ("curve", "3C 279", "The light curve, in"),
        ("model", "3C 279", "The spectrum from the model"),
        ("fit", "RBS 1194", "Photon flux, 95% upper limit"),
        ("stack", None, "stacks of blank positions nearby"),
    ],
)
def test_each_output_alone_has_a_page(quasar, tmp_path, name, target, text):
    fermifast.report(getattr(quasar, name), target=target, output=tmp_path / "a.html", quiet=True)
    assert text in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_with_no_exposure_the_page_says_why_there_is_no_spectrum(tmp_path):
    table = catalogue(LAW)["name", "ra", "dec", "ts", "alpha", "beta", "pivot_energy"]
    for target in (None, "s0"):
        fermifast.report(table, target=target, output=tmp_path / "a.html", overwrite=True, quiet=True)
        assert words.NO_EXPOSURE in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_refusals(cli, tmp_path):
    catalogue(LAW).write(path := tmp_path / "a.ecsv")
    for arguments, cause in (
        ([], "give a catalogue"),
        ([path, "--sed", path], "not the output of `sed`"),
        ([path, "--lightcurve", tmp_path / "none.fits"], "no such file"),
        ([path, "--target", "3c279"], "--known"),
        ([path, "--target", "50,50"], "has no row there"),
    ):
        status, _, err = cli("report", *arguments, "-o", tmp_path / "a.html")
        assert (status, err.count("\n")) == (2, 1) and cause in err
    assert not (tmp_path / "a.html").exists()


def test_a_rough_exposure_makes_variability_doubtful():
    table = curves(["s0", "s1", "s2"], [0, 1, 2])
    table["variability_p"] = np.repeat([0.5, 1e-5, 1e-5], 4)
    table["flags"] = np.repeat(["", "", "rough_exposure"], 4)
    verdicts = [words.variability(one)[0] for one in read_series(table, "lightcurve")]
    assert verdicts == ["Not seen to vary", "Variable", "Perhaps variable"]


def test_a_number_has_the_digits_that_its_error_allows():
    assert words.measured(1.2834e-5, 8.26e-7) == "(1.28 ± 0.08) × 10⁻⁵"
    assert words.measured(2.2047, 0.153) == "2.20 ± 0.15"
    assert [words.measured(x) for x in (4.051e-11, 0.0, np.nan)] == ["4.05 × 10⁻¹¹", "0", ""]
