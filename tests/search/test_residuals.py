"""The map of what the model missed."""

import healpy
import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast.io.healpix_maps import read_map
from fermifast.sky.frames import separation
from fermifast.sky.region import parse_region


@pytest.fixture
def mapped(tmp_path):
    """Run a call, and give its residual map with the positions of the pixels."""

    def run(call, *arguments, **options):
        call(*arguments, residuals=tmp_path / "map.fits", overwrite=True, quiet=True, **options)
        found = read_map(tmp_path / "map.fits")
        pixels = np.arange(12 * found.nside**2) if found.pixels is None else found.pixels
        return found, *healpy.pix2ang(found.nside, pixels, nest=True, lonlat=True)

    return run


SKIES = {
    "years": {"weeks": 300},
    "few photons": {"weeks": 4, "region": "circle(150,30,25)"},
    "weighted cells": {"weeks": 300, "emin": 100, "region": "circle(150,30,12)"},
    "whole sky": {"weeks": 1, "region": "all-sky"},
}


@pytest.mark.parametrize("name", SKIES)
def test_a_sky_that_the_model_describes_leaves_noise(simulate_field, mapped, name):
    photons = simulate_field(**SKIES[name]).photons
    found, ra, dec = mapped(fermifast.detect, photons)
    sigma = found.columns["SIGMA"]
    assert abs(sigma.mean()) < 0.05 and 0.9 < sigma.std() < 1.05 and abs(sigma).max() < 5.5
    for column in ("COUNTS", "MODEL"):
        total = found.columns[column].sum(dtype=float) * healpy.nside2pixarea(found.nside, degrees=True)
        assert total == pytest.approx(found.meta["NPHOTONS"], rel=0.02)
    if found.pixels is not None:
        depth = parse_region(found.meta["COVERAGE"]).edge_distance(ra, dec)
        rim = sigma[depth < 3 * healpy.nside2resol(found.nside, arcmin=True) / 60]
        assert abs(rim.mean()) < 0.25 and 0.8 < rim.std() < 1.15


def test_bright_points_and_disks_leave_no_pattern(simulate_field, mapped):
    sources = fermifast.SkyModel(
        [
            fermifast.Source("point", 149.0, 30.0, spectrum := fermifast.Spectrum.power_law(3e-10, 2.2)),
            fermifast.Source("disk", 153.0, 31.0, spectrum, fermifast.Shape("disk", 0.7)),
        ]
    )
    sky = simulate_field(sources=sources)
    found, ra, dec = mapped(fermifast.fit, sky.photons, known=sources, exposure=sky.exposure)
    near = np.minimum(separation(ra, dec, 149, 30), separation(ra, dec, 153, 31)) < 1.5
    assert found.columns["MODEL"].max() > 1000 * found.columns["MODEL"].min()
    assert 0.8 < found.columns["SIGMA"][near].std() < 1.2 and abs(found.columns["SIGMA"]).max() < 4.7


def test_a_missing_source_is_an_excess_and_a_false_one_a_deficit(field, mapped):
    known = fermifast.SkyModel.read(Table(field[field["name"] != "hard"]))
    known.add(fermifast.Source("false", 152.0, 27.0, fermifast.Spectrum.power_law(3e-12, 2.0)))
    options = {"known": known, "exposure": field.exposure, "target": "bright", "free_radius": 0}
    found, ra, dec = mapped(fermifast.fit, field.photons, **options)
    sigma = found.columns["SIGMA"]
    assert sigma.max() > 8 and separation(ra[sigma.argmax()], dec[sigma.argmax()], 152.5, 31.5) < 0.15
    assert sigma.min() < -4 and separation(ra[sigma.argmin()], dec[sigma.argmin()], 152, 27) < 0.3


def test_a_region_is_mapped_alike_on_any_number_of_threads(field, mapped):
    (one, ra, dec), (three, _, _) = (
        mapped(fermifast.detect, field.photons, region="circle(150,30,2)", threads=n) for n in (1, 3)
    )
    assert 1.9 < separation(ra, dec, 150, 30).max() <= 2
    assert all(
        np.array_equal(one.columns[name], three.columns[name]) for name in ("SIGMA", "COUNTS", "MODEL")
    )


def test_refusals(field, cli, tmp_path):
    (taken := tmp_path / "taken.fits").write_text("mine")
    for words, cause in (
        (["--residuals", taken], "--overwrite"),
        (["--residuals", tmp_path / "a.png"], "suffix"),
        (["--residuals", tmp_path / "a.fits", "--method", "flat"], "--method deep"),
        (["--residuals", tmp_path / "a.fits", "--map", tmp_path / "a.fits"], "also as"),
    ):
        status, _, err = cli("detect", field.photons, *words)
        assert status == 2 and err.count("\n") == 1 and cause in err
    assert taken.read_text() == "mine"
