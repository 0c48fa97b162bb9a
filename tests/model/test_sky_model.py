import hashlib
import pickle
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
import yaml

from fermifast import Background, InputError, Shape, SkyModel, Source, Spectrum, export
from fermifast.model import Template
from fermifast.model.templates import Outline

ELLIPSE = Shape("template", 0.6, Template("", outline=Outline("disk", 0.6, 0.2, 35)))


@pytest.fixture
def model():
    sources = [
        Source("a", 10.0, 20.0, Spectrum.power_law(1e-12, 2.3), aliases=("Mkn 1", "pair"), r95=0.1, ts=30.0),
        Source(
            "b", 12.0, 20.0, Spectrum.log_parabola(2e-12, 2.0, 0.2, 700.0), Shape("gaussian", 0.3), ("pair",)
        ),
        Source("c", 14.0, 20.0, Spectrum.cutoff(3e-12, 1.9, 0.2), Shape("disk", 0.5), fixed={"index"}),
        Source(
            "d", 16.0, 20.0, Spectrum.cutoff(4e-12, 2.0, 0.1, 0.0), ELLIPSE, is_new=True, psf_widening=0.02
        ),
    ]
    arrays = {
        "map": np.arange(12, dtype=">f4").reshape(3, 4).T,
        "none": np.zeros((0, 2), bool),
        "one": np.int8(3),
    }
    return SkyModel(
        sources, Background("gll.fits", ("iso.txt",), arrays), {"emin": np.float32(100), "tmax": None}
    )


def test_editing(model):
    copy = SkyModel.read(model)
    model.fix("pair", "norm")
    model.free("c")
    model.fix("d")
    assert [len(source.fixed) for source in model] == [1, 1, 0, 4]
    model.free(None, "norm")
    assert [len(source.fixed) for source in model] == [0, 0, 0, 3]
    model.remove("PAIR")
    model.add(replace(copy["mrk1"], name="e"))
    assert [source.name for source in model] == ["c", "d", "e"] and "E" in model and "a" not in model
    assert [source.name for source in copy] == ["a", "b", "c", "d"]
    for wrong in (lambda: model.add(copy["c"]), lambda: model.fix("c", "flux"), lambda: model.remove("")):
        with pytest.raises(InputError):
            wrong()


def test_within_counts_an_extended_sources_reach(model):
    assert [source.name for source in model.within("circle(10,20,1)")] == ["a"]
    assert [source.name for source in model.within("circle(10,20,1)", margin=0.4)] == ["a", "b"]
    assert len(SkyModel().within("circle(10,20,1)")) == 0


def test_printing(model):
    assert repr(model) == "<SkyModel of 4 sources and a background>"
    assert all(word in str(model) for word in ("plec", "gaussian", "3.000e-12", "gll.fits"))
    assert str(SkyModel()) == "SkyModel of 0 sources"


def test_saving(model, tmp_path):
    model.add(replace(model["a"], name="η", has_flux=False))
    model.save(tmp_path / "a.sky")
    again = pickle.loads(pickle.dumps(SkyModel.read(tmp_path / "a.sky")))
    assert (repr(again.sources), again.meta) == (repr(model.sources), model.meta)
    assert (again.background.diffuse, again.background.isotropic) == ("gll.fits", ("iso.txt",))
    for name, values in model.background.arrays.items():
        np.testing.assert_array_equal(
            again.background.arrays[name], values.astype(values.dtype.name), strict=True
        )
    with pytest.raises(InputError, match="already exists"):
        model.save(tmp_path / "a.sky")
    SkyModel().save(tmp_path / "a.sky", overwrite=True)
    assert len(SkyModel.read(tmp_path / "a.sky")) == 0


def test_damaged_and_newer_files_are_refused_by_name(model, tmp_path):
    path = tmp_path / "a.sky"
    model.save(path)
    content = path.read_bytes()
    flipped = [content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :] for at in (*range(40), 900, -40)]
    for damaged in (*flipped, content[:20], content[:-1], content + b"\0"):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"a\.sky: .*(damaged|cut short)"):
            SkyModel.read(path)
    newer = content[:16] + b"\2" + content[17:-32]
    path.write_bytes(newer + hashlib.sha256(newer).digest())
    with pytest.raises(InputError, match=r"a\.sky: is a saved model of format 2.*newer fermifast"):
        SkyModel.read(path)


def test_export_takes_a_saved_model(model, tmp_path):
    model.save(tmp_path / "a.sky")
    table = export(tmp_path / "a.sky", reference=model.to_table()[:1], output=tmp_path / "a.yaml", quiet=True)
    assert list(table["name", "prefactor"].iterrows()) == [("b", 2e-12), ("c", 3e-12), ("d", 4e-12)]
    written = yaml.safe_load((tmp_path / "a.yaml").read_text())["model"]
    _, disk, ellipse = written["sources"]
    assert (written["galdiff"], written["isodiff"]) == ("gll.fits", "iso.txt")
    assert (disk["SpatialModel"], (disk["SpatialWidth"] / 0.5) ** 2) == ("RadialDisk", pytest.approx(0.68))
    assert (disk["SpectrumType"], disk["ExpfactorS"]["value"]) == ("PLSuperExpCutoff4", 0.4)
    assert (tmp_path / "a-3-map.fits").samefile(ellipse["Spatial_Filename"])


def test_gammapy_evaluates_the_same_sky(model):
    pytest.importorskip("gammapy")
    from astropy.coordinates import SkyCoord

    models, energies = model.to_gammapy(), np.geomspace(100, 1e5, 7)
    assert models.names == ["a", "b", "c", "d"]
    assert [p.name for p in models["c"].spectral_model.parameters.free_parameters] == [
        "amplitude",
        "expfactor",
    ]
    for source, theirs in zip(model, models, strict=True):
        dnde = theirs.spectral_model(energies * u.MeV).to_value("cm-2 s-1 MeV-1")
        np.testing.assert_allclose(dnde, source.spectrum(energies), rtol=1e-6)
        centre = SkyCoord(source.ra, source.dec, unit="deg")
        assert theirs.position.separation(centre).deg < 1e-6
        if source.shape.kind != "point":
            values, pixel = source.shape.image(source.ra, source.dec)
            north, east = (np.indices(values.shape) - len(values) // 2) * pixel
            sky = centre.directional_offset_by(np.arctan2(east, north) * u.rad, np.hypot(north, east) * u.deg)
            image = theirs.spatial_model(sky.ra, sky.dec).to_value("deg-2") * pixel**2
            assert np.abs(image - values).sum() < 0.01
