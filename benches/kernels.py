"""The scan and the tree by themselves, without start-up or files."""

import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

import fermifast
from fermifast.datasets.opening import open_index
from fermifast.indexing.tree import build_tree
from fermifast.photons.reading import read_photons
from fermifast.runtime import running

from .bench import Bench, Row
from .timing import time_call


def count_pairs(index: fermifast.Index, nside: int) -> float:
    return index.scan(nside)["n_photons"].sum(dtype=float)


def scan(bench: Bench) -> Iterator[Row]:
    nside = bench.size.nside
    one, two = (fermifast.Index(bench.saved_sky, threads=threads, quiet=True) for threads in (1, 2))
    # The first scan of a saved index also checks its blocks, so it is not timed.
    pairs, _ = count_pairs(two, nside), count_pairs(one, 4)
    yield Row(
        f"{len(one):,} photons, NSIDE {nside}",
        f"{pairs:.3g} photon–position pairs, {pairs / (12 * nside**2):,.0f} a position",
    )
    yield Row("Baseline: scipy and numpy, 1 thread", f"{bench.baseline:.0f} CPU ns a pair")
    costs = [time_call(partial(index.scan, nside), bench.tries) for index in (one, two)]
    for threads, cost in zip(("1 thread", "2 threads"), costs, strict=True):
        per_pair = 1e9 * cost.cpu / pairs
        yield Row(
            f"Every statistic at every pixel, {threads}",
            f"{cost}, {per_pair:.2f} CPU ns a pair",
            f"{bench.baseline / per_pair:.0f}× the baseline per core",
        )
    yield Row("Gain from the second thread", f"{costs[0].wall / costs[1].wall:.2f}×")


def tree(bench: Bench) -> Iterator[Row]:
    with running(quiet=True):
        psf = open_index(bench.saved_sky, {}).psf
        columns = read_photons(bench.sky).columns
        count = len(columns["ra"])
        ordered = columns | {"row": np.arange(count, dtype=np.uint32)}
        arrays = build_tree(psf, ordered)
    yield Row(
        "Points and nodes",
        f"{(arrays['points'].nbytes + arrays['nodes'].nbytes) / count:.2f} bytes a photon",
        f"{sum(array.nbytes for array in arrays.values()) / count:.2f} with the kernels' columns",
    )
    # scipy gets the same four coordinates, ready made and in the file's order.
    points = np.empty((count, 4))
    points[ordered["row"]] = arrays["points"].T
    del arrays, ordered
    usual = time_call(lambda: cKDTree(points), 1)
    quick = time_call(lambda: cKDTree(points, balanced_tree=False, compact_nodes=False), 1)
    yield Row(
        "cKDTree, default options", str(usual), f"{points.itemsize * 4 + 8} bytes a photon, and its nodes"
    )
    yield Row("cKDTree, quickest options", str(quick))
    for threads, words in ((1, "1 thread"), (2, "2 threads")):
        with running(threads, quiet=True):
            cost = time_call(lambda: build_tree(psf, dict(columns)), bench.tries)
        yield Row(
            f"Building from RA, Dec and energy, {words}",
            str(cost),
            f"{usual.wall / cost.wall:.1f}× and {quick.wall / cost.wall:.1f}× as fast as those",
        )


def kiddo(bench: Bench) -> Iterator[Row]:
    """The rows of rust/core/benches/tree.rs."""
    # With the whole workspace, cargo reuses the libraries that it built for the extension.
    cargo = ["cargo", "bench", "--quiet", "--workspace", "--bench", "tree"]
    lines = subprocess.check_output(
        [*cargo, "--", str(bench.size.photons)], cwd=Path(__file__).parents[1], text=True
    )
    return (Row(*line.split("\t")) for line in lines.splitlines())
