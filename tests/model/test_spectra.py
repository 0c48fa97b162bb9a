import doctest
from importlib import import_module

import astropy.units as u
import numpy as np
import pytest
from scipy.integrate import quad

from fermifast import InputError, Spectrum
from fermifast.model import ln_shape

ENERGIES = np.geomspace(30, 3e5, 21)
SPECTRA = [
    Spectrum.power_law(1e-11, 1.0, 700),
    Spectrum.log_parabola(1e-11, 2.1, 0.3, 700),
    Spectrum.cutoff(1e-11, 1.9, 0.25, 0.6, 2000),
    Spectrum.cutoff(1e-11, 2.2, 0.05, -0.2, 2000),
]


def test_the_formula_is_each_familiar_one():
    r = ENERGIES / 700
    np.testing.assert_allclose(SPECTRA[0](ENERGIES), 1e-11 / r)
    np.testing.assert_allclose(SPECTRA[1](ENERGIES), 1e-11 * r ** -(2.1 + 0.3 * np.log(r)))
    exponential = Spectrum.cutoff(1, 1.5 + 0.35, 0.35 / 2, 1, 700)
    np.testing.assert_allclose(exponential(ENERGIES), r**-1.5 * np.exp(0.35 - ENERGIES / 2000))


def test_the_cut_off_tends_smoothly_to_the_log_parabola():
    b = np.geomspace(1e-12, 1e-3, 200)[:, None]
    x = np.array([-4.0, 0.0, 5.0])
    series = -2 * x - 0.3 * x**2 * (1 + b * x / 3 + (b * x) ** 2 / 12 + (b * x) ** 3 / 60)
    np.testing.assert_allclose(ln_shape(x, 2, 0.3, b), series, rtol=1e-11)


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_integrals_and_pivots(spectrum):
    def integral(power):
        return quad(lambda x: np.exp(power * x) * spectrum(np.exp(x)), np.log(30), np.log(1e6), epsabs=0)[0]

    assert spectrum.flux(30, 1 * u.TeV) / integral(1) == pytest.approx(1)
    assert spectrum.energy_flux(30, 1e6) / integral(2) == pytest.approx(u.MeV.to(u.erg))
    assert spectrum.flux(30, np.inf) == spectrum.flux(30, 3e6)
    moved = spectrum.at_pivot(9000)
    assert (moved.pivot, moved.kind) == (9000, spectrum.kind)
    np.testing.assert_allclose(moved(ENERGIES), spectrum(ENERGIES))


@pytest.mark.parametrize(
    "arguments",
    [
        ("bpl", 1, 2),
        ("pl", -1, 2),
        ("pl", 1, np.nan),
        ("pl", 1, 2, 0),
        ("pl", 1, 2, 1, 0.1),
        ("lp", 1, 2, 1, 0, 1),
    ],
)
def test_impossible_spectra_are_refused(arguments):
    with pytest.raises(InputError):
        Spectrum(*arguments)


@pytest.mark.parametrize("module", ["spectra", "shapes", "sources", "sky_model"])
def test_the_docstrings_examples(module):
    failed, tried = doctest.testmod(import_module(f"fermifast.model.{module}"))
    assert tried and not failed
