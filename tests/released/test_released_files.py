"""Files that version 0.1.0 wrote, and the values that it gave for them. Never write them again.

The photons are 12 simulated weeks of circle(150,30,5), with sources at (150, 30) and (151, 31.5). The index,
the selection function and the null table were made from them.
"""

import lzma
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast.biases.false_alarms import read_counts, threshold_for
from fermifast.runtime import running
from fermifast.search.methods import SEARCH_VERSION


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for path in Path(__file__).parent.glob("*.xz"):
        (folder / path.stem).write_bytes(lzma.decompress(path.read_bytes()))
    return folder


def assert_whole(table, path):
    stored = Table.read(path, hdu=1, mask_invalid=False)
    for name in stored.colnames:
        np.testing.assert_array_equal(table[name], stored[name], err_msg=name)


def test_the_selection_function_gives_the_released_values(released):
    selection = fermifast.SelectionFunction.load(released / "selection.fits")
    assert_whole(selection.trials, released / "selection.fits")
    assert (len(selection.trials), selection.trials.meta["COVERAGE"]) == (230, "circle(150,30,5)")
    sources = ([1e-10, 1e-9, 3e-9, 1e-8], [2.0, 1.7, 2.3, 2.0], [150, 149, 152, 148], [28, 31, 29, 30])
    np.testing.assert_allclose(selection(*sources), [6.059612e-6, 0.3905123, 0.9738946, 0.9894278], rtol=1e-5)
    np.testing.assert_allclose(
        selection.uncertainty(*sources), [2.369706e-5, 0.1941573, 0.01922225, 0.01228100], rtol=1e-5
    )
    fluxes = selection.sensitivity([149, 152], [31, 29], 2.0).to_value("cm-2 s-1")
    np.testing.assert_allclose(fluxes, [1.437719e-9, 1.209857e-9], rtol=1e-5)


def test_a_selection_function_says_that_an_older_search_made_it(released, tmp_path):
    with running(quiet=True) as notices:
        selection = fermifast.SelectionFunction.load(released / "selection.fits")
        (notice,) = notices
        assert "selection.fits: an older search made it" in notice
        for number, change in enumerate([{"SEARCHV": SEARCH_VERSION}, {"SEARCHV": 0, "METHOD": "flat"}]):
            selection.trials.meta |= change
            selection.save(tmp_path / f"{number}.fits")
            fermifast.SelectionFunction.load(tmp_path / f"{number}.fits")
        assert notices == [notice]


def test_a_new_null_table_needs_no_notice(released):
    photons = fermifast.Index(released / "photons.fits", quiet=True)
    counts = fermifast.null(photons, skies=1, quiet=True)
    found = fermifast.detect(photons, null=counts, quiet=True)
    assert "search made it" not in str(found.meta)
    del found.meta["SEARCHV"]
    again = fermifast.null(photons, skies=1, catalog=found, quiet=True)
    assert "an older search made it" in again.meta["NOTICES"][-1]


def test_the_null_table_gives_the_released_values(released):
    counts = read_counts(released / "null.fits")
    assert_whole(counts, released / "null.fits")
    assert (len(counts), counts.meta["SKIES"]) == (124, 30)
    np.testing.assert_allclose(counts["n_false"][[0, 10, 30]], [0.7, 0.2766177, 0.02805422], rtol=1e-6)
    assert threshold_for(counts, 0.1) == 19.5


@pytest.mark.parametrize("photons", ["photons.fits", "index.saved"])
def test_the_null_table_still_applies_to_its_photons(released, photons, cli, tmp_path):
    options = ("--null", released / "null.fits", "--max-false", 0.1, "-o", tmp_path / "found.fits")
    status, _, messages = cli("detect", released / photons, *options)
    assert status == 0, messages
    assert "null.fits: an older search made it" in messages
    found, counts = Table.read(tmp_path / "found.fits"), Table.read(released / "null.fits")
    assert (found.meta["MIN_TS"], found.meta["NPHOTONS"]) == (19.5, 170)
    np.testing.assert_allclose(np.c_[found["ra"], found["dec"]], [[150, 30], [151, 31.5]], atol=0.15)
    above = np.interp(found["ts"][1], counts["min_ts"], counts["n_above"])
    assert found["n_false"][1] == pytest.approx(above, rel=0.1)
