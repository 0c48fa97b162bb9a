"""Case 15: the export of a LAT catalogue's rows keeps their spectra and shapes."""

from xml.etree import ElementTree

import numpy as np
import pytest
from astropy.io import fits
from scipy.integrate import quad


@pytest.fixture
def exported(data, cli, tmp_path):
    def run(name, *options):
        catalog, path = data / "catalogs" / "4fgl-dr4.fit.gz", tmp_path / "model.xml"
        status, _, error = cli("export", catalog, "--name", name, "-o", path, *options)
        assert status == 0, error
        (source,) = ElementTree.parse(path).getroot()
        values = {
            p.get("name"): float(p.get("value")) * float(p.get("scale")) for p in source.iter("parameter")
        }
        return source, values, error

    return run


def test_vela_has_the_catalogues_flux(exported, data):
    source, p, _ = exported("4FGL J0835.3-4510")
    assert source.find("spectrum").get("type") == "PLSuperExpCutoff4"

    def dnde(energy):
        ratio, d, b = energy / p["Scale"], p["ExpfactorS"], p["Index2"]
        return p["Prefactor"] * ratio ** (p["IndexS"] + d / b) * np.exp(d / b**2 * (1 - ratio**b))

    rows = fits.getdata(data / "catalogs" / "4fgl-dr4.fit.gz", 1)
    (flux,) = rows["Flux1000"][rows["Source_Name"] == "4FGL J0835.3-4510"]
    assert quad(dnde, 1e3, 1e5, epsabs=0)[0] / flux == pytest.approx(1, abs=0.005)


def test_the_smc_is_its_template(exported, data):
    source, _, _ = exported("4FGL J0058.0-7245e")
    assert (source.get("type"), source.find("spatialModel").get("type")) == ("DiffuseSource", "SpatialMap")
    template = data / "catalogs" / "4fgl-dr4-templates" / "SMC-Galaxy.fits.gz"
    assert template.samefile(source.find("spatialModel").get("file"))


def test_without_its_template_the_smc_has_the_catalogues_size(exported, tmp_path):
    source, p, error = exported("4FGL J0058.0-7245e", "--templates", tmp_path)
    assert (source.find("spatialModel").get("type"), p["Radius"]) == ("RadialDisk", 1.5)
    assert "SMC-Galaxy.fits is not found" in error


def test_a_gaussian_has_its_sigma(exported):
    source, p, _ = exported("4FGL J0617.2+2234e")
    assert source.find("spatialModel").get("type") == "RadialGaussian"
    assert p["Sigma"] == pytest.approx(0.179, abs=5e-4)
