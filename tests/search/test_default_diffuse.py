"""Which background a run takes when it names none."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest

import fermifast
from fermifast.datasets.opening import open_dataset
from fermifast.runtime import running

CUBE, SOURCE = "gll_iem_v07.fits", "iso_P8R3_SOURCE_V3{}_v1.txt"
HINT = "fermifast fetch --diffuse"


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    """`$FERMI_DIFFUSE_DIR`, with the cut-out round the Crab as its Galactic model."""
    folder = tmp_path / "models"
    folder.mkdir()
    (folder / CUBE).write_bytes(gzip.decompress((data / "diffuse/gll_iem_v07-crab.fits.gz").read_bytes()))
    for path in data.glob("diffuse/iso_*"):
        shutil.copyfile(path, folder / path.name)
    monkeypatch.setenv("FERMI_DIFFUSE_DIR", str(folder))
    return folder


@pytest.fixture
def crab(data):
    return data / "photons/crab-pass8/ft1.fits.gz"


def chosen(photons, **options):
    """The names of the files that a run would use, and its notices."""
    with running(quiet=True) as notices:
        given = open_dataset(photons, options).model_options
    files = [given["diffuse"], *given.get("isotropic", [])] if "diffuse" in given else []
    return [Path(file).name for file in files], "\n".join(notices)


def test_the_default_is_the_same_as_naming_the_files(folder, crab, cli):
    options = {"emin": 500, "quiet": True}
    default = fermifast.detect(crab, **options)
    named = fermifast.detect(
        crab, diffuse=folder / CUBE, isotropic=folder / "iso_P8R2_SOURCE_V6_v06.txt", **options
    )
    without = fermifast.detect(crab, diffuse="none", **options)
    assert list(default["ts"]) == list(named["ts"]) != list(without["ts"])
    assert default.meta["DIFFUSE"] == str(folder / CUBE) and CUBE in default.meta["BACKGRND"]
    assert "DIFFUSE" not in without.meta and without.meta["BACKGRND"] == "estimated from the photons"
    for words, line in (((), f"diffuse model {CUBE}"), (("--diffuse", "none"), "estimated from the photons")):
        assert cli("detect", crab, "--emin", 500, *words)[2].count(f"background: {line}") == 1


def test_the_isotropic_spectrum_suits_the_class_and_the_types(folder, data):
    front, back = (data / f"photons/crab-3yr/ft1-{kind}.fits.gz" for kind in ("front", "back"))
    assert chosen([front, back], emin="30GeV")[0] == [CUBE, SOURCE.format("")]
    assert chosen(back, emin="30GeV")[0] == [CUBE, SOURCE.format("_BACK")]
    (folder / SOURCE.format("")).write_text("<html>Not found</html>")
    assert chosen([front, back], emin="30GeV")[0] == [CUBE, SOURCE.format("_FRONT"), SOURCE.format("_BACK")]
    shutil.copyfile(folder / SOURCE.format("_BACK"), folder / "iso_P8R3_ULTRACLEAN_V3_BACK_v1.txt")
    assert chosen(back, emin="30GeV", evclass="ultraclean")[0][1:] == ["iso_P8R3_ULTRACLEAN_V3_BACK_v1.txt"]
    assert chosen(back, emin="30GeV", isotropic=[folder / SOURCE.format("_FRONT")])[0][1] == SOURCE.format(
        "_FRONT"
    )


@pytest.mark.parametrize("name", ["crab-pass7", "crab-pass6"])
def test_an_older_pass_takes_the_nearest_spectrum_with_a_notice(folder, data, name):
    table = fermifast.detect(data / "photons" / name / "ft1.fits.gz", emin="1GeV", quiet=True)
    assert np.hypot(table["ra"][0] - 83.63, table["dec"][0] - 22.01) < 0.1
    assert any("but the photons are P" in line for line in table.meta["NOTICES"])


def test_a_model_that_cannot_serve_leaves_the_background_to_the_photons(folder, data, crab):
    def assert_falls_back(photons, cause, **options):
        files, notices = chosen(photons, **options)
        assert files == [] and cause in notices and "the background comes from the photons" in notices

    assert_falls_back(data / "photons/cta102/ft1.fits", "covers none of the field")
    assert_falls_back(data / "photons/2fhl/ft1.fits.gz", "none of the photons' energies", emin="1TeV")
    transient = {"irf": "P8R3_TRANSIENT020_V3", "region": "circle(83.6,22,3)", "photons": 500, "quiet": True}
    assert_falls_back(fermifast.simulate(**transient).photons, "no isotropic spectrum for TRANSIENT020")
    (folder / CUBE).write_bytes((folder / CUBE).read_bytes()[:500_000])
    assert_falls_back(crab, "truncated")


def test_of_several_cubes_the_one_that_covers_the_field_is_taken(data, monkeypatch):
    monkeypatch.setenv("FERMI_DIFFUSE_DIR", str(data / "diffuse"))
    files, _ = chosen(data / "photons/galactic-centre/ft1.fits.gz", emin="100GeV")
    assert files == ["gll_iem_v06-galactic-centre.fits.gz", "iso_P8R2_SOURCE_V6_v06.txt"]


def test_flat_takes_no_default(folder, crab):
    for options in ({}, {"diffuse": "none"}):
        assert "DIFFUSE" not in fermifast.detect(crab, method="flat", quiet=True, **options).meta


def test_a_saved_fit_keeps_its_background_unless_told(folder, crab, tmp_path):
    options = {"emin": "1GeV", "quiet": True}
    for diffuse in ("none", None):
        first = fermifast.detect(
            crab, diffuse=diffuse, save_model=tmp_path / "a.sky", overwrite=True, **options
        )
        again = fermifast.detect(crab, model=tmp_path / "a.sky", **options)
        assert again.meta["BACKGRND"] == first.meta["BACKGRND"]
        assert "fitted again" not in "".join(again.meta.get("NOTICES", []))
    other = fermifast.detect(crab, model=tmp_path / "a.sky", diffuse="none", **options)
    assert "differs from this run in its diffuse model" in "".join(other.meta["NOTICES"])


def test_nested_calls_inherit_none(folder, crab):
    with running(quiet=True):
        dataset = open_dataset(crab, {"diffuse": "none"})
    assert chosen(dataset, **dataset.inherited_options)[0] == []


def test_only_years_of_photons_near_the_plane_get_the_hint(data, crab):
    assert chosen(data / "photons/lupus/ft1.fits.gz")[1].count(HINT) == 1
    assert HINT not in chosen(data / "photons/smc/ft1.fits.gz")[1] + chosen(crab)[1]
    cube = data / "diffuse/gll_iem_v07-crab.fits.gz"
    assert HINT not in chosen(data / "photons/crab-3yr/ft1-back.fits.gz", diffuse=cube, emin="30GeV")[1]


def test_an_isotropic_spectrum_needs_a_cube(data, crab, cli):
    for words in ((), ("--diffuse", "none")):
        status, _, err = cli(
            "detect", crab, "-q", "--isotropic", data / "diffuse" / SOURCE.format(""), *words
        )
        assert status == 2 and err.count("\n") == 1 and "--diffuse" in err
