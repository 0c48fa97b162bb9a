"""The public functions' signatures and examples."""

import doctest
import inspect
import shutil
from typing import Any, get_args

import numpy as np
import pytest
from astropy.io import fits

import fermifast
from fermifast.cli import COMMANDS


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files that the examples name."""
    folder = tmp_path_factory.mktemp("examples")
    source = {"ra": [166.11], "dec": [38.21], "n_photons": [200], "index": [1.9]}
    options = {"background": "isotropic", "region": "circle(166,38,8)", "weeks": 3, "quiet": True}
    files = {"output": folder / "photons.fits", "truth": folder / "reference.fits"}
    exposure = fermifast.simulate(sources=source, **options, **files).exposure
    meta = fermifast.detect(
        files["output"], exposure=exposure, output=folder / "catalog.fits", quiet=True
    ).meta
    edges, ones = np.linspace(meta["TMIN"], meta["TMAX"], 201), np.ones(200)
    rows = {"START": edges[:-1], "STOP": edges[1:], "LIVETIME": 0.1 * np.diff(edges)}
    rows |= {
        f"{name}_{axis}": at * ones for name, at in (("RA", 166), ("DEC", 38)) for axis in ("SCZ", "ZENITH")
    }
    columns = [fits.Column(name, "D", array=values) for name, values in rows.items()]
    columns += [fits.Column(name, "I", array=ones) for name in ("DATA_QUAL", "LAT_CONFIG")]
    fits.BinTableHDU.from_columns(columns, name="SC_DATA").writeto(folder / "spacecraft.fits")
    return folder


@pytest.mark.parametrize("name", [*COMMANDS, "Index", "SelectionFunction", "figures"])
def test_each_has_an_example_that_runs(name, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "copy"))
    text = getattr(fermifast, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"fermifast": fermifast}, name, None, None)
    assert example.examples
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def test_no_public_argument_is_of_any_type():
    functions = [getattr(fermifast, name) for name in COMMANDS]
    functions += [getattr(fermifast.figures, name) for name in fermifast.figures.__all__]
    for owner in (fermifast.Index, fermifast.SelectionFunction):
        methods = inspect.getmembers(owner, inspect.isfunction)
        functions += [one for name, one in methods if name in ("__init__", "__call__") or name[0] != "_"]
    vague = []
    for function in functions:
        for name, parameter in inspect.signature(function).parameters.items():
            kinds = (parameter.annotation, *get_args(parameter.annotation))
            # Those of an unpacked TypedDict.
            kinds += tuple(kinds[-1].__annotations__.values()) if name == "options" else ()
            vague += [f"{function.__name__}({name})"] * any(kind in (Any, object) for kind in kinds)
    assert not vague
