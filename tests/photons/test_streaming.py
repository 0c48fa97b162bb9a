"""Photons that are streamed into cells give just what photons in memory give."""

import gzip
from dataclasses import replace

import numpy as np
import pytest

import fermifast
from fermifast.datasets.opening import open_cells, open_index
from fermifast.datasets.room import expected_cells
from fermifast.errors import InputError
from fermifast.photons import limits, sample, streaming
from fermifast.runtime import running
from fermifast.sky.frames import separation

CUTS = [("BIT_MASK(EVENT_CLASS,128,P8R3)", "1:1"), ("ENERGY", "100:100000")]
CONE = [*CUTS, ("POS(RA,DEC)", "CIRCLE(40,60,3)")]


@pytest.fixture(autouse=True)
def _all_inputs_are_large(monkeypatch, small_chunks):
    monkeypatch.setattr(streaming, "MOST_HELD_ROWS", 0)
    monkeypatch.setattr(sample, "MOST_SAMPLED", 700)
    monkeypatch.setattr("fermifast.photons.gather.SAMPLES", 2)
    monkeypatch.setattr("fermifast.photons.gather.SAMPLE_ROWS", 50)


@pytest.fixture
def events(make):
    """Photons that fill a small cone, so that the soft ones share their cells."""
    events, rng = make.events(20_000), np.random.default_rng(1)
    events["RA"] = rng.uniform(33, 47, 20_000).astype("f4")
    events["DEC"] = rng.uniform(57, 63, 20_000).astype("f4")
    return make.rows(events, np.flatnonzero(separation(events["RA"], events["DEC"], 40, 60) < 3)[:3000])


def opened(opener, photons, threads=None, **options):
    with running(threads, quiet=True) as notices:
        return opener(photons, options), notices


def held(photons, options):
    return open_index(photons, options, psf_types="psf")


def assert_same(ours, theirs):
    assert len(ours) == len(theirs)
    assert ours.median_radius == theirs.median_radius
    np.testing.assert_array_equal(np.sort(ours.sample["energy"]), np.sort(theirs.sample["energy"]))
    ours, theirs = ours.points(), theirs.points()
    np.testing.assert_array_equal(ours.sky.counts, theirs.sky.counts)
    np.testing.assert_array_equal(ours.energy, theirs.energy)
    for name, values in ours.sky.trees[0].items():
        np.testing.assert_array_equal(values, theirs.sky.trees[0][name], name)


def test_no_order_grouping_or_repeat_changes_the_cells(make, events, tmp_path):
    def file(name, rows):
        return make.ft1(make.rows(events, rows), name, cuts=CONE)

    rows = np.arange(3000)
    plain, shuffled = file("a.fits", rows), file("b.fits", np.random.default_rng(0).permutation(rows))
    (tmp_path / "b.fits.gz").write_bytes(gzip.compress(shuffled.read_bytes(), 1))
    fermifast.index(plain, output=tmp_path / "saved.ffi", quiet=True)
    forms = {
        "plain": ([plain], 0),
        "shuffled": ([shuffled], 0),
        "overlapping": ([file("c.fits", rows[1000:]), file("d.fits", rows[:1400])], 400),
        "repeated late in a file": ([file("e.fits", np.r_[rows, rows[5:205], 7])], 201),
        "twice, once packed": ([plain, tmp_path / "b.fits.gz"], 3000),
        "saved": ([tmp_path / "saved.ffi"], 0),
    }
    wanted, _ = opened(held, plain, threads=1)
    counts = wanted.points().sky.counts
    assert counts.sum() == 3000 > len(counts)
    assert 300 < len(wanted.sample["ra"]) < 800
    for name, (photons, repeats) in forms.items():
        streamed, notices = opened(open_cells, photons, threads=3)
        assert not streamed.columns, name
        assert_same(streamed, wanted)
        assert any(f"dropped {repeats:,} duplicate" in text for text in notices) == bool(repeats), name


@pytest.mark.parametrize("fault", ["no upper energy", "no PSF type", "no cone", "NaN"])
def test_what_only_all_the_photons_show_is_found(make, events, fault):
    if fault == "no PSF type":
        events["EVENT_TYPE"][-1] &= 3
    if fault == "NaN":
        events["DEC"][[3, 2900]] = np.nan
    cuts = {"no upper energy": [CONE[0], CONE[2]], "no cone": CUTS}.get(fault, CONE)
    path = make.ft1(events, cuts=cuts)
    (streamed, notices), (wanted, theirs) = (opened(one, path, zmax=80) for one in (open_cells, held))
    assert streamed.selection.coverage.area == pytest.approx(np.pi * 9, rel=0.01)
    assert streamed.response.types == wanted.response.types
    assert len(notices) == len(theirs)
    assert notices == theirs or fault == "no cone"
    # An outline's last digits depend on the sample from which it starts.
    wanted = replace(wanted, selection=replace(wanted.selection, coverage=streamed.selection.coverage))
    assert streamed.meta() == wanted.meta()
    assert_same(streamed, wanted)


def test_cuts_that_leave_nothing_are_named(make, events):
    with pytest.raises(InputError, match="no photons are left of 3,000; dropped 3,000 by the cut on zenith"):
        opened(open_cells, make.ft1(events | {"ZENITH_ANGLE": np.full(3000, 80.0)}, cuts=CONE), zmax=60)


def test_a_lone_photon_keeps_its_place_and_its_psf(make):
    events = make.events(300)
    events["ENERGY"] = np.geomspace(2e3, 9e4, 300).astype("f4")
    dataset, _ = opened(held, make.ft1(events, cuts=CUTS))
    trees = dataset.tree, dataset.points().sky.trees[0]
    ours, theirs = (np.argsort(tree["points"][2] + tree["fine"][2] / 254) for tree in trees)
    np.testing.assert_array_equal(trees[0]["cell"][ours], trees[1]["cell"][theirs])
    np.testing.assert_allclose(trees[0]["radius"][ours], trees[1]["radius"][theirs], rtol=3e-4)
    places = [(tree["points"][:3] + tree["fine"] / 254) / 32767 for tree in trees]
    assert abs(places[0][:, ours] - places[1][:, theirs]).max() < 2e-6


def test_the_cells_are_foreseen(make, events):
    dataset, _ = opened(held, make.ft1(events, cuts=CONE))
    cells, columns = dataset.empty_cells(), {name: dataset.column(name) for name in dataset.sample}
    cells.add(columns)
    foreseen = expected_cells(cells, dataset.response.type_bits, columns, 3000).sum()
    assert 0.9 * len(cells) < foreseen < 1.25 * len(cells) < 3000


def test_a_search_that_cannot_fit_is_refused_with_a_cut_that_does(make, monkeypatch):
    path = make.ft1(make.events(3000), cuts=CUTS)
    monkeypatch.setattr(limits, "available_memory", lambda: 600_000_000)
    monkeypatch.setattr(streaming.PhotonStream, "read", None)
    with pytest.raises(
        InputError, match=r"about 3,000 photons.* 0.6 GB is free; `emin` \d+ would fit"
    ) as refusal:
        opened(open_cells, path)
    monkeypatch.undo()
    monkeypatch.setattr(limits, "available_memory", lambda: 600_000_000)
    assert len(opened(open_cells, path, emin=str(refusal.value).split("`emin` ")[1].split()[0])[0]) > 100
