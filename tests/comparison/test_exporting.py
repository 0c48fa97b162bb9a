from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from astropy.table import Table
from scipy.integrate import quad

from fermifast import InputError
from fermifast.comparison.exporting import export
from fermifast.io.tables import write_table

NAMES = ['<a b="c">&η: {x}', "no", "N O", "hole"]
CATALOG = Table(
    {
        "name": NAMES,
        "ra": [10.0, 20, 30, 40],
        "dec": [-5.0, 0, 5, 10],
        "ts": [900.0, 100, 30, 50],
        "index": [2.4, 1.0, 6.0, 2],
        "flux": [3e-8, 2e-10, np.nan, 1e-9],
        "flags": ["", "", "", "hole"],
    },
    meta={"CREATOR": "fermifast 0.1.0", "EMIN": 100.0, "EMAX": 1e5},
)


def assert_spectrum(parameters, row):
    assert list(parameters) == ["Prefactor", "Index", "Scale"]
    assert all(p["min"] <= p["value"] <= p["max"] for p in parameters.values())
    prefactor, index, scale = (p["value"] * p["scale"] for p in parameters.values())
    assert index == -row["index"]
    if np.isfinite(row["flux"]):
        flux = quad(lambda x: np.exp(x) * (np.exp(x) / scale) ** index, np.log(100), np.log(1e5))[0]
        assert prefactor * flux / row["flux"] == pytest.approx(1)


def test_fermitools_xml(tmp_path):
    export(CATALOG, output=tmp_path / "a.xml", diffuse="$DIR/gll.fits", isotropic="iso.txt", quiet=True)
    library = ElementTree.parse(tmp_path / "a.xml").getroot()
    assert library.tag == "source_library"
    assert [source.get("name") for source in library] == [NAMES[0], "no", "N O_2", "galdiff", "isodiff"]
    for source, row in zip(library[:3], CATALOG, strict=False):
        spectrum, spatial = source.find("spectrum"), source.find("spatialModel")
        assert (source.get("type"), spectrum.get("type"), spatial.get("type")) == (
            "PointSource",
            "PowerLaw",
            "SkyDirFunction",
        )
        assert {p.get("name"): float(p.get("value")) for p in spatial} == {"RA": row["ra"], "DEC": row["dec"]}
        assert_spectrum(
            {p.get("name"): {k: float(p.get(k)) for k in ("value", "scale", "min", "max")} for p in spectrum},
            row,
        )
    assert library[3].find("spatialModel").attrib == {"type": "MapCubeFunction", "file": "$DIR/gll.fits"}


def test_fermipy_yaml(tmp_path):
    export(CATALOG, output=tmp_path / "a.yaml", isotropic="iso.txt", quiet=True)
    model = yaml.safe_load((tmp_path / "a.yaml").read_text(encoding="utf-8"))["model"]
    assert model["isodiff"] == "iso.txt"
    assert [source["name"] for source in model["sources"]] == [NAMES[0], "no", "N O_2"]
    for source, row in zip(model["sources"], CATALOG, strict=False):
        assert (source["ra"], source["dec"], source["SpatialModel"]) == (row["ra"], row["dec"], "PointSource")
        assert_spectrum({key: source[key] for key in ("Prefactor", "Index", "Scale")}, row)


@pytest.mark.parametrize(
    ("options", "ra"),
    [
        ({"min_ts": 50}, [10, 20]),
        ({"name": NAMES[0]}, [10]),
        ({"region": "circle(30,5,2)"}, [30]),
        ({"reference": Table({"ra": [10.01, 200], "dec": [-5.0, 0]})}, [20, 30]),
        ({"min_ts": 1e6}, []),
    ],
)
def test_choosing_rows(options, ra):
    assert list(export(CATALOG, quiet=True, **options)["ra"]) == ra


def test_a_curved_extended_source(tmp_path):
    table = CATALOG[:1].copy()
    table["alpha"], table["beta"], table["pivot_energy"], table["extension"], table["flags"] = (
        1.9,
        0.3,
        700.0,
        0.2,
        ["extended"],
    )
    export(table, output=tmp_path / "a.xml")
    export(table, output=tmp_path / "a.yaml")
    source = ElementTree.parse(tmp_path / "a.xml").getroot()[0]
    values = {p.get("name"): float(p.get("value")) * float(p.get("scale")) for p in source.iter("parameter")}
    assert [part.get("type") for part in (source, *source)] == [
        "DiffuseSource",
        "LogParabola",
        "RadialGaussian",
    ]
    assert [values[key] for key in ("alpha", "beta", "Eb", "Sigma")] == [1.9, 0.3, 700, 0.2]
    flux = quad(lambda e: (e / 700) ** -(1.9 + 0.3 * np.log(e / 700)), 100, 1e5, limit=200)[0]
    assert values["norm"] * flux / 3e-8 == pytest.approx(1)
    (entry,) = yaml.safe_load((tmp_path / "a.yaml").read_text(encoding="utf-8"))["model"]["sources"]
    assert (entry["SpectrumType"], entry["SpatialWidth"]) == ("LogParabola", pytest.approx(0.3019, abs=1e-4))


def test_a_row_number_is_no_photon_index():
    assert list(export(Table({"index": [0, 1], "ra": [1, 2], "dec": [3, 4]}), quiet=True)["index"]) == [
        2.2,
        2.2,
    ]


def test_refusals(tmp_path):
    for options, cause in (
        ({"name": "x"}, "no row"),
        ({"unmatched": True}, "needs"),
        ({"output": tmp_path / "a.csv"}, "suffix"),
    ):
        with pytest.raises(InputError, match=cause):
            export(CATALOG, **options)


def test_command_after_compare(cli, tmp_path):
    write_table(CATALOG, tmp_path / "a.fits")
    write_table(CATALOG[:2], tmp_path / "known.csv")
    cli("compare", tmp_path / "a.fits", tmp_path / "known.csv", "-o", tmp_path / "matched.csv")
    status, out, err = cli("export", tmp_path / "matched.csv", "--unmatched", "-o", tmp_path / "new.xml")
    assert (status, out[:16]) == (0, "1 source written")
    assert "no flux" in err
