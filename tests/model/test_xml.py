import numpy as np
import pytest
from scipy.integrate import quad

from fermifast import InputError, SkyModel
from fermifast.runtime import running

E = np.geomspace(100, 3e4, 9)
POINT = (
    '<spatialModel type="SkyDirFunction"><parameter name="RA" value="-10" scale="1" free="0"/>'
    '<parameter name="DEC" value="20" scale="1" free="0"/></spatialModel>'
)


def library(function, parameters, spatial=POINT, free=(), file=""):
    """Each value is halved and has a scale of 2."""
    lines = [
        f'<parameter name="{name}" value="{value / 2!r}" scale="2" free="{int(name in free)}"/>'
        for name, value in parameters.items()
    ]
    spectrum = f'<spectrum type="{function}" file="{file}">{"".join(lines)}</spectrum>'
    return f'<source_library><source name="η Car">{spectrum}{spatial}</source></source_library>'


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", **options):
        (tmp_path / "model.xml").write_bytes(text.encode(encoding, "xmlcharrefreplace"))
        with running(quiet=True) as notices:
            return SkyModel.read(tmp_path / "model.xml", **options), notices

    return run


R = E / 800
PL = {"Prefactor": 1e-11, "Index": -2.3, "Scale": 800}
CUT = {"Prefactor": 1e-11, "Scale": 800, "Index2": 0.7}
EXACT = {
    "PowerLaw": (PL, 1e-11 * R**-2.3),
    "ScaleFactor::PowerLaw": (PL | {"ScaleFactor": 3}, 3e-11 * R**-2.3),
    "PowerLaw2": (
        {"Integral": 1e-7, "Index": -1, "LowerLimit": 100, "UpperLimit": 1e5},
        1e-7 / np.log(1e3) / E,
    ),
    "LogParabola": ({"norm": 1e-11, "alpha": 2, "beta": 0.2, "Eb": 800}, 1e-11 * R ** -(2 + 0.2 * np.log(R))),
    "PLSuperExpCutoff": (
        CUT | {"Index1": -1.5, "Cutoff": 3000},
        1e-11 * R**-1.5 * np.exp(-((E / 3000) ** 0.7)),
    ),
    "PLSuperExpCutoff2": (
        CUT | {"Index1": -1.5, "Expfactor": 0.004},
        1e-11 * R**-1.5 * np.exp(-0.004 * E**0.7),
    ),
    "PLSuperExpCutoff3": (
        CUT | {"IndexS": -2, "Expfactor2": 0.5},
        1e-11 * R ** (-2 + 0.5 * 0.7) * np.exp(0.5 * (1 - R**0.7)),
    ),
    "PLSuperExpCutoff4": (
        CUT | {"IndexS": -2, "ExpfactorS": 0.5},
        1e-11 * R ** (-2 + 0.5 / 0.7) * np.exp(0.5 / 0.49 * (1 - R**0.7)),
    ),
    "ExpCutoff": (
        PL | {"Ebreak": 10, "P1": 4000, "P2": 0.1, "P3": 0},
        1e-11 * R**-2.3 * np.exp(-(E - 10) / 4000) * (E / 10) ** -0.1,
    ),
}


@pytest.mark.parametrize("function", EXACT)
def test_exact_spectra_are_read_and_written(function, read, tmp_path):
    parameters, expected = EXACT[function]
    model, notices = read(library(function, parameters))
    model.to_xml(tmp_path / "again.xml")
    for (source,) in (model, SkyModel.read(tmp_path / "again.xml")):
        np.testing.assert_allclose(source.spectrum(E), expected, rtol=1e-6)
        assert (source.name, source.ra, source.dec, len(source.fixed)) == ("η Car", 350, 20, 4)
    assert not notices


def broken(e):
    return (e / 2000) ** np.where(e < 2000, -1.9, -2.4)


def integral(function, low=100, high=1e6):
    return quad(lambda x: np.exp(x) * function(np.exp(x)), np.log(low), np.log(high), epsabs=0, limit=200)[0]


BREAK = {"Index1": -1.9, "Index2": -2.4, "BreakValue": 2000}
NEAREST = {
    "BrokenPowerLaw": (BREAK | {"Prefactor": 1e-11}, lambda e: 1e-11 * broken(e)),
    "BrokenPowerLaw2": (
        BREAK | {"Integral": 1e-7, "LowerLimit": 200, "UpperLimit": 1e5},
        lambda e, total=integral(broken, 200, 1e5): 1e-7 * broken(e) / total,  # noqa: B008
    ),
    "SmoothBrokenPowerLaw": (
        BREAK | {"Prefactor": 1e-11, "Scale": 800, "Beta": 0.2},
        lambda e: 1e-11 * (e / 800) ** -1.9 * (1 + (e / 2000) ** 2.5) ** -0.2,
    ),
    "BPLExpCutoff": (
        BREAK | {"Prefactor": 1e-11, "Eabs": 1e4, "P1": 1e5},
        lambda e: 1e-11 * broken(e) * np.exp(-np.maximum(e - 1e4, 0) / 1e5),
    ),
    "ExpCutoff": (
        PL | {"Ebreak": 500, "P1": 2e4, "P2": 0, "P3": 0},
        lambda e: 1e-11 * (e / 800) ** -2.3 * np.exp(-np.maximum(e - 500, 0) / 2e4),
    ),
    "BandFunction": (
        {"norm": 1e-2, "alpha": -1, "beta": -2.3, "Ep": 0.5, "Scale": 0.1},
        lambda e: 1e-2 * 6.5**1.3 * np.exp(-1.3) * (e / 0.1) ** -2.3,
    ),
    "FileFunction": ({"Normalization": 2}, lambda e: 2e-11 * broken(e)),
}


@pytest.mark.parametrize("function", NEAREST)
def test_other_spectra_get_the_nearest(function, read, tmp_path):
    parameters, dnde = NEAREST[function]
    energies = np.array([30, 2000, 2e6])
    np.savetxt(
        tmp_path / "spectrum.txt", np.stack([energies, 1e-11 * broken(energies)], 1), header="MeV dN/dE"
    )
    (source,), (notice,) = read(library(function, parameters, file="spectrum.txt"))
    assert function in notice and "nearest" in notice
    assert source.spectrum.flux(100, 1e6) / integral(dnde) == pytest.approx(1, abs=0.005)
    # A smooth curve cannot follow a sharp break closely.
    np.testing.assert_allclose(source.spectrum(E), dnde(E), rtol=0.2)


def test_an_unknown_spectrum_is_left_to_the_fit(read):
    (source,), (notice,) = read(library("DMFitFunction", {"norm": 1}))
    assert "DMFitFunction" in notice and not source.has_flux and "norm" not in source.fixed


def test_free_attributes(read, tmp_path):
    model, _ = read(library("LogParabola", EXACT["LogParabola"][0], free=["norm", "beta"]))
    model.to_xml(tmp_path / "again.xml")
    assert model[0].fixed == SkyModel.read(tmp_path / "again.xml")[0].fixed == {"index", "position"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "iso-8859-1"])
def test_entities_are_refused_in_each_encoding_that_is_read(encoding, read):
    name = encoding.removesuffix("-sig").removesuffix("-le").removesuffix("-be")
    opening, text = f'<?xml version="1.0" encoding="{name}"?>', library("PowerLaw", PL)
    assert read(opening + text, encoding)[0][0].name == "η Car"
    for entity in ('a "b"', 'a SYSTEM "spectrum.txt"', '% a "b"'):
        with pytest.raises(InputError, match=r"model\.xml: declares XML entities"):
            read(f"{opening}<!DOCTYPE source_library [<!ENTITY {entity}>]>{text}", encoding)


@pytest.mark.parametrize("encoding", ["utf-32", "cp037", "shift_jis", "utf-7"])
def test_entities_are_refused_in_other_encodings(encoding, read):
    opening = f'<?xml version="1.0" encoding="{encoding}"?><!DOCTYPE a [<!ENTITY a "b">]>'
    with pytest.raises(InputError, match=r"model\.xml"):
        read(opening + library("PowerLaw", PL), encoding)


def test_an_entity_is_refused_after_one_that_is_not_declared(read):
    with pytest.raises(InputError, match="entities"):
        read('<!DOCTYPE a [%unknown; <!ENTITY a "b">]>' + library("PowerLaw", PL))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"Index"', '"Slope"', "η Car: it lacks the parameter 'index'"),
        ('value="20"', 'value="120"', "η Car: .* is no position"),
        ('value="20"', 'value="twenty"', "'DEC' is no number"),
        ("SkyDirFunction", "RadialProfile", "RadialProfile"),
        ("</source>", "", "damaged XML"),
    ],
)
def test_faults_are_named(old, new, cause, read):
    with pytest.raises(InputError, match=rf"model\.xml: .*{cause}"):
        read(library("PowerLaw", PL).replace(old, new))


@pytest.mark.parametrize(
    ("file", "count", "name"),
    [("3c279/model.xml", 263, "4FGL J1256.1-0547"), ("crab-3yr/fermipy-model.xml", 53, "4FGL J0534.5+2200")],
)
def test_real_models_agree_with_the_catalogue(file, count, name, data):
    catalog = SkyModel.read(data / "catalogs" / "4fgl-dr4.fit.gz")
    with running(quiet=True) as notices:
        model = SkyModel.read(data / "photons" / file)
    assert (len(model), model.background) == (count, None)
    assert sum("usual background" in notice for notice in notices) == len(notices) == 2
    fluxes = {
        source.name: source.spectrum.flux(1e3, 1e5)
        for source in catalog.within(f"circle({model[name].ra},{model[name].dec},30)")
    }
    ratios = {s.name: s.spectrum.flux(1e3, 1e5) / fluxes[s.name] for s in model if s.name in fluxes}
    assert [ratios[name], np.median(list(ratios.values()))] == pytest.approx([1, 1], abs=0.1)
    assert "norm" not in model[name].fixed


def test_the_files_that_a_model_names(read, data, tmp_path, monkeypatch):
    text = (data / "photons" / "crab-3yr" / "fermipy-model.xml").read_text()
    remnant = read(text)[0]["4FGL J0540.3+2756e"]
    assert (remnant.ra, remnant.dec) == pytest.approx((85.1, 27.94), abs=0.02)
    (tmp_path / "ext").mkdir()
    (tmp_path / "ext" / "Templates").symlink_to(data / "catalogs" / "4fgl-dr4-templates")
    monkeypatch.setenv("LATEXTDIR", str(tmp_path / "ext"))
    monkeypatch.setenv("FERMI_DIFFUSE_DIR", str(data / "diffuse"))
    (tmp_path / "gll_iem_v07_cutout.fits").touch()
    model, notices = read(text)
    assert model[remnant.name].shape.size == pytest.approx(1.5, rel=0.15) and not notices
    assert model.background.diffuse == str(tmp_path / "gll_iem_v07_cutout.fits")
    assert model.background.isotropic == (str(data / "diffuse" / "iso_P8R3_SOURCE_V3_FRONT_v1.txt"),)
    monkeypatch.delenv("FERMI_DIFFUSE_DIR")
    monkeypatch.setenv("SOME_FOLDER", str(data))
    text = text.replace("$(CONDA_PREFIX)/share/fermitools/refdata/fermi/galdiffuse", "$(SOME_FOLDER)/diffuse")
    assert read(text)[0].background.isotropic == model.background.isotropic
