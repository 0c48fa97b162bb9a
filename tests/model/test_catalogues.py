import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from fermifast import InputError, Shape, SkyModel, Spectrum
from fermifast.io.tables import write_table
from fermifast.runtime import running

FGL = ("Flux1000", 1e3, 1e5), ("Energy_Flux100", 100, 1e5)
BANDS = {
    "2fhl": (("Flux50", 5e4, 2e6), ("Energy_Flux50", 5e4, 2e6)),
    "3fhl": (("Flux", 1e4, 1e6), ("Energy_Flux", 1e4, 1e6)),
    **dict.fromkeys(["3fgl", "4fgl-dr1", "4fgl-dr4"], FGL),
}
# Their Flux1000 is over twice the sum of their own fluxes in bands. Their energy fluxes are tested.
SELF_CONTRADICTING = {"3FGL J0603.3+2042", "3FGL J1705.5-4128c"}


@pytest.fixture(scope="module")
def dr4(data):
    return SkyModel.read(data / "catalogs" / "4fgl-dr4.fit.gz")


@pytest.mark.parametrize(
    ("catalog", "extended"), [("2fhl", 25), ("3fhl", 48), ("3fgl", 25), ("4fgl-dr1", 75), ("4fgl-dr4", 82)]
)
def test_every_row_has_the_catalogues_own_fluxes(catalog, extended, data):
    path = data / "catalogs" / f"{catalog}.fit.gz"
    with running() as notices:
        model, rows = SkyModel.read(path), fits.getdata(path, 1)
    (flux, *band), (energy_flux, *energy_band) = BANDS[catalog]
    sound = [source.name not in SELF_CONTRADICTING for source in model]
    fluxes = np.array([source.spectrum.flux(*band) for source in model])
    np.testing.assert_allclose(fluxes[sound], rows[flux][sound], rtol=0.012)
    np.testing.assert_allclose(
        [s.spectrum.energy_flux(*energy_band) for s in model], rows[energy_flux], rtol=0.01
    )
    assert sum(source.shape.kind != "point" for source in model) == extended
    assert all(source.has_flux and not source.fixed for source in model) and not notices


def test_names(dr4):
    assert {dr4[name].name for name in ("3C 279", "3c279", "4fgl j1256.1−0547")} == {"4FGL J1256.1-0547"}
    assert dr4["Mkn 421"] is dr4["mrk421"] is dr4["Markarian 421"]
    assert [dr4[row].name[-1] for row in dr4.find("Crab Nebula")] == ["i", "s"]
    with pytest.raises(InputError, match="several"):
        dr4["Crab Nebula"]
    with pytest.raises(InputError, match="did you mean 'Geminga Pulsar'"):
        dr4.find("Geming")
    with pytest.raises(InputError, match="did you mean 'PKS 2155-304'"):
        dr4.find("PKS 2155-305")


def test_shapes_and_errors(dr4):
    ic443, w28 = dr4["4FGL J0617.2+2234e"], dr4["4FGL J1801.3-2326e"]
    assert (ic443.shape.kind, round(ic443.shape.size, 3)) == ("gaussian", 0.179)
    assert (w28.shape.kind, round(w28.shape.size, 3)) == ("disk", 0.39)
    assert np.isnan(ic443.r95) and 0 < dr4["3C 279"].r95 < 0.02 and dr4["3C 279"].ts > 1e5


@pytest.mark.parametrize("catalog", ["3fhl", "4fgl-dr4"])
def test_rows_taken_out_of_a_catalogue(catalog, data, tmp_path):
    path = data / "catalogs" / f"{catalog}.fit.gz"
    whole, rows = SkyModel.read(path), Table.read(path, 1, unit_parse_strict="silent")
    chosen = [*range(20), *whole.find("IC 443")]
    rows = rows[chosen][[name for name in rows.colnames if rows[name].ndim == 1]]
    for column in rows.itercols():
        column.format = None  # or the text is rounded
    rows.write(tmp_path / "rows.csv")
    for source in (rows, tmp_path / "rows.csv"):
        with running(quiet=True) as notices:
            fluxes = [source.spectrum.flux(1e4, 1e5) for source in SkyModel.read(source)]
        np.testing.assert_allclose(fluxes, [whole[row].spectrum.flux(1e4, 1e5) for row in chosen], rtol=1e-5)
        assert "no shape for 1 of its extended sources" in notices[0]


def test_the_fetched_catalogue(data, tmp_path, monkeypatch):
    monkeypatch.setenv("FERMIFAST_CACHE", str(tmp_path))
    with pytest.raises(InputError, match="fetch --catalog"):
        SkyModel.read("4fgl")
    (tmp_path / "catalogs").mkdir()
    content = gzip.decompress((data / "catalogs" / "4fgl-dr4.fit.gz").read_bytes())
    (tmp_path / "catalogs" / "gll_psc_v35.fit").write_bytes(content)
    assert len(SkyModel.read("4fgl")) == 7195
    (tmp_path / "short.fit").write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match=r"short\.fit"):
        SkyModel.read(tmp_path / "short.fit")


@pytest.mark.parametrize("suffix", ["fits", "csv", "vot"])
def test_a_models_table_reads_back(suffix, dr4, tmp_path):
    field = dr4.within("circle(85,24,10)")
    field.fix("IC 443", "norm", "index")
    write_table(field.to_table(), tmp_path / f"a.{suffix}")
    again = SkyModel.read(tmp_path / f"a.{suffix}")
    assert {s.shape.kind for s in again} == {"point", "gaussian", "template"}
    assert {s.spectrum.kind for s in again} == {"pl", "lp", "plec"}
    for first, second in zip(field, again, strict=True):
        for key in ("name", "ra", "dec", "spectrum", "shape", "aliases", "fixed"):
            assert getattr(first, key) == getattr(second, key)


def test_a_released_catalogue():
    names = ["ra", "dec", "index", "alpha", "beta", "pivot_energy", "flux", "extension", "flags"]
    rows = [
        (1.0, 2.0, 2.4, 2.4, 0.0, 900.0, 3e-8, 0.0, ""),
        (2.0, 2.0, 2.4, 1.9, 0.3, 700.0, 2e-8, 0.2, "extended,curved"),
        (3.0, 2.0, 2.0, 2.0, 0.0, 900.0, -1e-9, 0.0, ""),
        (4.0, 2.0, 2.0, 2.0, 0.0, 900.0, 1e-9, 0.0, "hole"),
    ]
    meta = {"CREATOR": "fermifast 0.1.0", "EMIN": 300.0, "EMAX": 1e5}
    plain, curved, deficit = SkyModel.read(Table(rows=rows, names=names, meta=meta))
    assert [s.spectrum.flux(300, 1e5) * 1e8 for s in (plain, curved)] == pytest.approx([3, 2])
    assert (plain.name, plain.spectrum.kind, plain.spectrum.index) == ("FF J0004.0+0200", "pl", 2.4)
    assert (curved.spectrum.index, curved.spectrum.beta, curved.shape) == (1.9, 0.3, Shape("gaussian", 0.2))
    assert not deficit.has_flux


def test_a_catalogue_with_spectra_and_shapes(tmp_path):
    names = ["spectrum", "dnde", "flux", "alpha", "beta", "exp_index", "shape", "extension", "template"]
    rows = [
        ("plec", 2e-12, 1e-9, 1.8, 0.2, 0.6, "disk", 0.3, ""),
        ("plec", np.nan, 4e-9, 1.8, 0.2, 0.6, "template", 0.4, "a.fits"),
        ("lp", 3e-12, np.nan, 2.1, -0.1, np.nan, "template", 0.0, "b.fits"),
        ("pl", np.nan, np.nan, 2.5, np.nan, np.nan, "point", 0.0, ""),
    ]
    table = Table(rows=rows, names=names, meta={"EMIN": 300.0, "EMAX": 1e5})
    table["ra"], table["dec"], table["pivot_energy"] = np.arange(4.0), 2.0, 900.0
    write_table(table, tmp_path / "catalog.fits")
    (tmp_path / "a.fits").touch()
    first, second, third, fourth = SkyModel.read(tmp_path / "catalog.fits")
    assert (first.spectrum, first.shape) == (Spectrum.cutoff(2e-12, 1.8, 0.2, 0.6, 900), Shape("disk", 0.3))
    assert second.spectrum.flux(300, 1e5) / 4e-9 == pytest.approx(1)
    assert (second.shape.size, second.shape.template.path) == (0.4, tmp_path / "a.fits")
    assert (third.spectrum, str(third.shape.template)) == (Spectrum("lp", 3e-12, 2.1, 900, -0.1), "b.fits")
    assert (fourth.spectrum.index, fourth.has_flux, fourth.shape) == (2.5, False, Shape())


def test_a_list_of_positions(tmp_path):
    (tmp_path / "a.csv").write_text("name,glon,glat,index\nCrab,184.5575,-5.7843,0\n")
    (source,) = SkyModel.read(tmp_path / "a.csv")
    assert (source.ra, source.dec) == pytest.approx((83.633, 22.014), abs=1e-3)
    assert (source.name, source.has_flux, source.spectrum.index, source.shape) == (
        "Crab",
        False,
        2.2,
        Shape(),
    )
