"""Saved indexes whose checksums hold but whose contents are wrong, as a faulty writer would leave them."""

from functools import partial

import numpy as np
import pytest
from fuzzing import OBJECTS, survive

import fermifast
from fermifast.datasets import opening
from fermifast.io.saved_index import open_saved, write_saved

pytestmark = pytest.mark.filterwarnings("error")
NUMBERS = [0, 1, -1, 91, 144, 400, 65535, 2**31, 1e-30, 1e30, np.nan, np.inf]


def mutate_array(rng, array):
    array, choice = np.array(array), rng.random()
    if choice < 0.05:
        return array[..., : rng.randrange(array.shape[-1])]
    if choice < 0.1:
        return array.reshape(-1) if array.ndim > 1 else array.reshape(1, -1)
    if choice < 0.15:
        return np.zeros(array.shape, rng.choice(["u1", "i2", "u4", "f4", "f8"]))
    with np.errstate(all="ignore"):
        for _ in range(rng.choice([1, 1, 3, 50])):
            array.flat[rng.randrange(array.size)] = np.array(float(rng.choice(NUMBERS))).astype(array.dtype)
    return array


def mutate(rng, columns, tree, key):
    if rng.random() < 0.1:
        key[rng.choice(list(key))] = rng.choice([*OBJECTS, -1.0, 0.0])
    else:
        arrays = rng.choice([columns, tree, tree])
        name = rng.choice([*arrays, *["nodes"] * 2 * (arrays is tree)])
        arrays[name] = mutate_array(rng, arrays[name])


@pytest.fixture
def write_mutant(sky, tmp_path, monkeypatch):
    sound, path = tmp_path / "sound.ffi", tmp_path / "mutant.ffi"
    built = fermifast.index(sky.photons, output=sound, quiet=True)._dataset
    saved = open_saved(sound)
    # Preparing the response would take most of each round.
    monkeypatch.setattr(opening, "choose_response", lambda *_, **__: built.response)
    monkeypatch.setattr(opening, "prepare_psf", lambda *_: built.psf)

    def write(change):
        columns, tree, key = dict(saved.columns), dict(saved.cache), dict(saved.cache_key)
        change(columns, tree, key)
        with np.errstate(all="ignore"):
            write_saved(path, saved.selection, columns, tree, key, overwrite=True)
        return path

    return write


def test_queries(write_mutant):
    def attempt(rng):
        index = fermifast.Index(write_mutant(partial(mutate, rng)))
        index.photons_near(166, 38, rng.choice([None, 5]))
        index.statistics([165.0, 166.0], [38.0, 39.0])
        index.scan(64)

    survive(100, attempt)


def test_searches(write_mutant):
    def attempt(rng):
        options = rng.choice([{"method": "flat"}, {"method": "deep"}, {"method": "flat", "emin": "11GeV"}])
        fermifast.detect(write_mutant(partial(mutate, rng)), nside=128, **options)

    survive(25, attempt)


@pytest.mark.parametrize(
    ("name", "place", "value", "cause"),
    [
        ("cell", 5, 65535, "'cell' holds impossible values"),
        ("radius", 5, np.nan, "'radius' holds impossible values"),
        ("radius", 5, 400, "'radius' holds impossible values"),
        ("energy", 5, 0, "'energy' holds impossible values"),
        ("nodes", -7, 2**31, "do not form a tree"),
        ("nodes", -8, 0, "do not form a tree"),
        ("nodes", 4, 0x7FC00000, "do not form a tree"),
        ("fine", None, None, "'fine' has the wrong type or shape"),
    ],
)
def test_what_the_core_could_not_walk_is_refused(write_mutant, name, place, value, cause):
    def change(columns, tree, _):
        arrays = tree if name in tree else columns
        arrays[name] = arrays[name].ravel().copy()
        if place is not None:
            arrays[name][place] = value

    with pytest.raises(fermifast.InputError, match=cause):
        fermifast.detect(write_mutant(change), quiet=True)
