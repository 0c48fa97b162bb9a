"""The exposure of bins against a sum in steps of 0.1 s, for random rows, good times and bins."""

from dataclasses import replace

import healpy
import numpy as np
import pytest

import fermifast
from fermifast.biases.timing import times_by_exposure
from fermifast.io.spacecraft import Pointing
from fermifast.photons.dataset import Selection
from fermifast.response.livetime import INDEX, SpacecraftExposure
from fermifast.response.loading import load_response
from fermifast.sky.frames import lonlat_to_vector
from fermifast.sky.region import ALL_SKY

START, STEP = 6e8, 0.1
# The centre of a pixel of the grid that `at` interpolates on.
PLACE = healpy.pix2ang(64, healpy.ang2pix(64, 120, 0.3, lonlat=True), lonlat=True)
DIRECTION = lonlat_to_vector(*PLACE)
SELECTION = Selection("P8R3", "SOURCE", 3, 1e3, 1e5, 90.0, None, ALL_SKY, False)


def spectrum(selection):
    """Energies, and the fraction of the photons at each."""
    energies = selection.emin * (selection.emax / selection.emin) ** ((np.arange(200) + 0.5) / 200)
    return energies, energies ** (1 - INDEX) / (energies ** (1 - INDEX)).sum()


def times(rng, count, low, high):
    """Different, sorted times. They are whole steps, so that the steps' sum has no error of its own."""
    return START + STEP * np.sort(rng.choice(np.arange(low / STEP, high / STEP), count, replace=False))


def random_case(seed):
    """Rows of any length with gaps and flags, and good times and bins that owe nothing to them."""
    rng = np.random.default_rng(seed)
    edges = times(rng, rng.integers(30, 300), 0, 2000)
    kept = rng.random(len(edges) - 1) < 0.9
    start, stop, size = edges[:-1][kept], edges[1:][kept], kept.sum()
    quality = rng.choice([1, -1, 0], size, p=[0.8, 0.1, 0.1])
    ra, dec = rng.normal(PLACE[0], 50, size), rng.uniform(-50, 50, size)
    livetime = (stop - start) * rng.uniform(0.6, 1, size) * (rng.random(size) < 0.95)
    zenith = ra + rng.normal(0, 40, size), dec + rng.uniform(-40, 40, size)
    pointing = Pointing(start, stop, livetime, ra, dec, *zenith, quality == 1, quality == -1, None)
    selection = replace(
        SELECTION,
        gti=times(rng, 2 * rng.integers(2, 150), -50, 2050).reshape(-1, 2),
        zmax=[None, 70.0, 100.0][rng.integers(3)],
        data_quality=["good", "transient", "all"][rng.integers(3)],
        emin=[100.0, 1e3][seed % 2],
        phases=[None, ((0.0, 0.1), (0.7, 1.0))][rng.integers(2)],
    )
    return pointing, selection, np.r_[START - 60, times(rng, rng.integers(1, 200), -50, 2050), START + 2060]


def in_steps(pointing, selection, area, edges, direction):
    """cm² s for the `spectrum`, in each bin."""
    energies, weights = spectrum(selection)
    time = np.arange(edges[0] + STEP / 2 - START, edges[-1] - START, STEP) + START
    row = np.maximum(np.searchsorted(pointing.start, time) - 1, 0)
    passes = {"good": pointing.good, "transient": pointing.good | pointing.flagged, "all": True}
    kept = np.searchsorted(selection.gti.ravel(), time) % 2 == 1
    kept &= (pointing.start[row] < time) & (time < pointing.stop[row])
    cos = lonlat_to_vector(pointing.ra_z, pointing.dec_z) @ direction
    zenith = np.degrees(np.arccos(lonlat_to_vector(pointing.ra_zenith, pointing.dec_zenith) @ direction))
    live = pointing.livetime / (pointing.stop - pointing.start)
    slope, constant = area.efficiency_at(energies)[:, :, None]
    rate = live * ((area.at(energies, cos) * (slope * live[:, None] + constant)).sum(axis=0) @ weights)
    rate *= passes[selection.data_quality] & (zenith < (selection.zmax or 181))
    rate *= 1 if selection.phases is None else 0.4
    return np.histogram(time, edges, weights=STEP * rate[row] * kept)[0]


def assert_bins_agree(found, wanted, record):
    seen = wanted > 1e-12 * wanted.sum()
    assert seen.any()
    np.testing.assert_allclose(found[seen], wanted[seen], rtol=0.01)
    np.testing.assert_allclose(found[~seen], 0, atol=1e-9 * wanted.sum())
    record("error", float(abs(found[seen] / wanted[seen] - 1).max()))


def check_random_cases(area, seeds, record):
    for seed in seeds:
        pointing, selection, edges = random_case(seed)
        exposure = SpacecraftExposure(pointing, selection, area)
        wanted = in_steps(pointing, selection, area, edges, DIRECTION)
        energies, weights = spectrum(selection)
        for bins, whole in (
            (exposure.in_time(DIRECTION, edges), exposure.in_time(DIRECTION, edges[[0, -1]])[0]),
            (
                exposure.in_intervals(*PLACE, energies, edges)[:, 0].sum(axis=1) @ weights,
                exposure.at(*PLACE, energies)[0].sum(axis=0) @ weights,
            ),
        ):
            assert bins.sum() == pytest.approx(whole, rel=1e-5)
            assert_bins_agree(bins, wanted, record)


def test_bins_sum_to_the_whole_and_equal_a_sum_in_steps(record_property):
    check_random_cases(load_response(SELECTION).area, range(60), record_property)


def test_the_same_holds_for_the_caldbs_uneven_area(data, record_property):
    area = load_response(SELECTION, caldb=data / "caldb").area
    check_random_cases(area, range(60, 100), record_property)


@pytest.mark.parametrize("seed", range(8))
def test_a_light_curve_gives_each_bin_its_fraction(seed, record_property):
    pointing, selection, edges = random_case(seed)
    rng, good = np.random.default_rng(seed), selection.gti
    photons = {
        "ra": rng.uniform(115, 125, 600),
        "dec": rng.uniform(-5, 5, 600),
        "energy": selection.emin * 100 ** rng.random(600) ** 2,
        "time": good[rng.integers(len(good), size=600)].mean(axis=1),
        "zenith_angle": np.zeros(600),
    }
    selection = replace(selection, zmax=selection.zmax or 180.0, phases=None)
    table = fermifast.lightcurve(
        photons,
        PLACE,
        intervals=np.column_stack([edges[:-1], edges[1:]]),
        spacecraft=pointing,
        irf="P8R3_SOURCE_V3",
        quiet=True,
        **{name: getattr(selection, name) for name in ("emin", "emax", "zmax", "gti", "data_quality")},
    )
    # A light curve pools four directions, 1° east or west and 1° north or south of its position.
    east = np.cross([0, 0, 1], DIRECTION) / np.cos(np.radians(PLACE[1]))
    steps = np.radians([[1, 1], [1, -1], [-1, 1], [-1, -1]]) @ [east, np.cross(DIRECTION, east)]
    area = load_response(selection).area
    wanted = sum(in_steps(pointing, selection, area, edges, v / np.linalg.norm(v)) for v in DIRECTION + steps)
    assert table["exposure_share"].sum() == pytest.approx(1, rel=1e-6)
    assert_bins_agree(np.array(table["exposure_share"]), wanted / wanted.sum(), record_property)


@pytest.mark.parametrize("seed", range(5))
def test_injected_photons_arrive_as_the_exposure_does(seed):
    pointing, selection, _ = random_case(seed)
    area, edges = load_response(SELECTION).area, START + np.arange(-100, 2100, 5.0)
    exposure, starts = SpacecraftExposure(pointing, selection, area), START + np.array([100, 500, 1300.0])
    drawn = times_by_exposure(np.random.default_rng(seed), exposure, DIRECTION, starts, 400.0, 1e5)
    wanted = in_steps(pointing, selection, area, edges, DIRECTION)
    since = edges[:-1, None] - starts
    wanted *= 1e5 / wanted.sum() * ((since >= 0) & (since < 400)).any(axis=1)
    counts = np.histogram(drawn, edges)[0]
    assert counts.sum() == len(drawn) > 1e4 and not counts[wanted < 1e-6].any()
    assert (np.searchsorted(selection.gti.ravel(), drawn) % 2 == 1).all()
    assert (abs(counts - wanted) < 4.5 * np.sqrt(wanted + 1)).all()
