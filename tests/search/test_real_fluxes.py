"""Fluxes of real sources, against 4FGL-DR4 and gtlike."""

import numpy as np
import pytest

import fermifast
from fermifast.sky.frames import separation

TYPES = ("front", "back")


@pytest.fixture(scope="module")
def crab(data):
    folder = data / "photons" / "crab-3yr"
    photons = fermifast.Index([folder / f"ft1-{kind}.fits.gz" for kind in TYPES], quiet=True)
    return {
        "photons": photons,
        "exposure": [folder / f"exposure-{kind}.fits.gz" for kind in TYPES],
        "quiet": True,
    }


@pytest.fixture(scope="module")
def dr4(data):
    return {"known": data / "catalogs/4fgl-dr4.fit.gz", "templates": data / "catalogs/4fgl-dr4-templates"}


def near(rows, ra, dec, radius):
    return rows[separation(ra, dec, np.asarray(rows["ra"]), np.asarray(rows["dec"])) < radius]


@pytest.mark.parametrize("with_diffuse", [False, True])
def test_the_crab_and_ic_443_stay_whole(data, crab, with_diffuse):
    isotropic = [data / f"diffuse/iso_P8R3_SOURCE_V3_{kind.upper()}_v1.txt" for kind in TYPES]
    models = {"diffuse": data / "diffuse/gll_iem_v07-crab.fits.gz", "isotropic": isotropic}
    rows = fermifast.detect(**crab, **models if with_diffuse else {})
    (pulsar,) = near(rows, 83.633, 22.015, 1)
    assert 1.76e-7 < pulsar["flux"] < 1.95e-7
    remnant = near(rows, 94.31, 22.58, 0.6)
    assert list(remnant["shape"]) == ["gaussian", "point"]


def test_both_kinds_of_event_types_give_the_same_fluxes(crab, dr4):
    """The maps are for front and back, and the field was seen further off axis than a survey's mean."""
    options = (
        crab | dr4 | {"target": ["TXS 0518+211", "IC 443", "Crab Pulsar", "Crab Nebula"], "free_radius": 0}
    )
    by_psf, by_layer = (fermifast.fit(**options, psf_types=types)["flux"] for types in ("psf", "fb"))
    assert by_psf[0] == pytest.approx(by_layer[0], rel=0.02)
    assert by_psf.sum() == pytest.approx(by_layer.sum(), rel=0.01)


def test_known_sources_beside_the_crab(crab, dr4, tmp_path):
    rows = fermifast.detect(**crab, **dr4, save_model=tmp_path / "crab.sky")
    assert near(rows, 94.31, 22.58, 0.3)["flux"].sum() == pytest.approx(6.0e-8, rel=0.1)
    shapes = (fermifast.SkyModel.read(table)["4FGL J0540.3+2756e"].shape for table in (rows, dr4["known"]))
    np.testing.assert_array_equal(*(shape.image(85.1, 27.94)[0] for shape in shapes))
    (pulsar,) = rows[rows["name"] == "4FGL J0554.1+3107"]
    assert abs(pulsar["flux"] - 3.15e-9) < 2 * pulsar["flux_err"]
    probed = fermifast.probe(**crab, positions=rows["name", "ra", "dec"], model=tmp_path / "crab.sky")
    assert (abs(probed["n_source"] - rows["n_source"]) < 0.2 * rows["n_source_err"]).all()


@pytest.mark.parametrize("target", ["3C 279", "4FGL J1256.1-0547"])
def test_3c279_has_gtlikes_flux(data, dr4, run, target):
    folder = data / "photons" / "3c279"
    known = dr4["known"] if target == "3C 279" else folder / "model.xml"
    options = ["--spacecraft", folder / "SC00.fits", "--emax", "100GeV", "--known", known, "--target", target]
    row = run("fit", folder / "PH00.fits", *options)[0]
    assert row["name"] == "4FGL J1256.1-0547" and row["flux"] == pytest.approx(1.30e-5, rel=0.07)
