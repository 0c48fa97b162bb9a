"""The built-in response of every P8R3 class, and the cost of a response that is only the nearest."""

import hashlib
import itertools
import json

import numpy as np
import pytest

from fermifast.io.caldb import find_tables, read_response, response_names
from fermifast.io.event_classes import CLASS_NUMBERS
from fermifast.photons.dataset import Selection
from fermifast.response.area import area_from_cells
from fermifast.response.builtin import COEFFICIENTS
from fermifast.response.loading import PARTITIONS, load_response
from fermifast.response.names import parse_name
from fermifast.runtime import running
from fermifast.sky.region import ALL_SKY


def load(release="P8R3", kind="SOURCE", types=3, **options):
    selection = Selection(release, kind, types, 100, 1e6, None, None, ALL_SKY, True)
    with running(quiet=True) as notices:
        return load_response(selection, **options), "\n".join(notices)


def exposure(area, emin, live=0.9, cos=None):
    """Of each type, for a spectrum of index 2.2: for a survey, or at these cos θ."""
    energies = np.geomspace(emin, 1e6, 200)
    slope, offset = area.efficiency_at(energies)
    mean = area.mean(energies) if cos is None else area.at(energies, cos).mean(axis=1)
    return mean * (slope * live + offset) @ energies**-1.2


@pytest.mark.parametrize("types", PARTITIONS)
@pytest.mark.parametrize("kind", CLASS_NUMBERS[8])
def test_each_class_follows_the_caldb(data, kind, types):
    ours, notices = load(kind=kind, psf_types=types)
    theirs = load(kind=kind, psf_types=types, caldb=data / "caldb")[0]
    assert (ours.name, ours.origin, ours.is_exact, notices) == (f"P8R3_{kind}_V3", "built-in", True, "")
    assert (theirs.name, theirs.origin) == (ours.name, str(data / "caldb"))
    # A survey, and sources that are seen mostly near the axis and mostly far from it.
    angles = (None, 0.02), (np.linspace(0.7, 1, 30), 0.035), (np.linspace(0.3, 0.8, 50), 0.035)
    for emin, live, (cos, tolerance) in itertools.product((100, 1e4), (0.8, 0.9), angles):
        np.testing.assert_allclose(
            *(exposure(one.area, emin, live, cos) for one in (ours, theirs)), rtol=tolerance
        )

    energies, rows = 10 ** np.arange(2.125, 5.7, 0.25), np.arange(len(ours.types))[:, None]
    core, tail = (
        abs(np.divide(*(one.psf.radius(energies, kind=rows, containment=part) for one in (ours, theirs))) - 1)
        for part in (0.68, 0.95)
    )
    assert core.max() < 0.07
    # Single cells of the CALDB have tails far from their neighbours', which a smooth fit does not follow.
    assert (tail < 0.1).mean() >= 0.9
    assert np.median(tail, axis=1).max() < 0.025

    energies, edges = np.geomspace(20, 2e6, 300), np.geomspace(100, 1e6, 17)
    photons = theirs.area.mean(energies) * energies**-1.2
    counts = (
        np.einsum("te,teb->tb", photons, one.dispersion.matrix(energies, edges)) for one in (ours, theirs)
    )
    np.testing.assert_allclose(*counts, rtol=0.025)


def test_the_released_psfs_and_areas_are_unchanged():
    """Saved trees are keyed on the PSF, whose averages are weighted by the area."""
    fits = json.loads(COEFFICIENTS.read_text(encoding="utf-8"))
    numbers = [
        [one[key] for key in ("scale", "king", "area")]
        for name in sorted(fits)
        for one in fits[name].values()
    ]
    assert hashlib.sha256(json.dumps(numbers).encode()).hexdigest().startswith("ea6f3cb6f6d188ec")


@pytest.mark.parametrize("types", PARTITIONS)
def test_the_stated_flux_error_is_the_caldbs(data, types):
    tables, kinds, exposures = find_tables(data / "caldb"), PARTITIONS[types], {}
    for name in response_names(tables, kinds):
        area = area_from_cells(read_response(tables, name, kinds)[1], np.ones(len(kinds)))
        exposures[parse_name(name)] = np.array([exposure(area, emin) for emin in (100, 1e3, 1e4)])
    for own, used in itertools.permutations(exposures, 2):
        true = abs(exposures[own].sum(axis=1) / exposures[used].sum(axis=1) - 1).max()
        assert 0.98 * true - 0.02 <= own.flux_error(used) <= 1.05 * true + 0.07
        if own.event_class == used.event_class and own.generation == used.generation == 8:
            assert abs(exposures[own] / exposures[used] - 1).max() <= own.flux_error(used, types == "psf")


@pytest.mark.parametrize(
    ("photons", "options", "words"),
    [
        (("P8R2", "SOURCE"), {}, "P8R3_SOURCE_V3; fluxes may be wrong by about 1%"),
        (("P8R2", "SOURCE", 32), {}, "wrong by about 8%"),
        (("P8R3", "SOURCE", 512), {}, "25% of the whole; fluxes may be wrong by about 5%"),
        (("P7V6", "SOURCE"), {}, "wrong by about 4%"),
        (("P7REP", "TRANSIENT"), {}, "wrong by about 79%"),
        (("P6", "DIFFUSE"), {}, "wrong by tens of percent"),
        (("P8R3", "ULTRACLEANVETO"), {"irf": "P8R3_SOURCE_V3"}, "wrong by about 36%"),
        (("P8R3", None), {}, "wrong by up to a factor of 2"),
    ],
)
def test_the_notice_says_how_wrong_a_flux_may_be(photons, options, words):
    assert words in load(*photons, **options)[1]
