"""`detect` against gammapy's TS map, on real photons of the Galactic centre, without the imports."""

import json
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.table import Table

import fermifast
from fermifast.datasets.opening import open_index
from fermifast.runtime import running

from .bench import Bench, Row
from .commands import MATCH_RADIUS_DEG
from .timing import Cost, time_call


def _write_psf(photons: Path, caldb: Path, path: Path) -> None:
    """Tabulate the PSF per steradian for gammapy, which otherwise needs the Fermitools' gtpsf."""
    with running(quiet=True):
        psf = open_index(photons, {"caldb": caldb}).response.psf
    energies, edges = np.geomspace(1e4, 5e5, 13), np.linspace(0, 1, 201)
    chords = 2 * np.sin(np.radians(edges) / 2)
    shares = -np.diff(psf.outside(chords, np.sqrt(energies[1:] * energies[:-1])[:, None]))
    np.savez(path, energy_edges=energies, radius_edges=edges, density=shares / (np.pi * np.diff(chords**2)))


def ts_map(bench: Bench) -> Iterator[Row]:
    field, caldb = bench.data / "photons" / "galactic-centre", bench.data / "caldb"
    if not field.is_dir():
        raise click.ClickException(f"the comparison with gammapy needs {field}")
    photons, psf = field / "ft1.fits.gz", bench.scratch / "psf.npz"
    models = {
        "exposure": field / "exposure.fits.gz",
        "diffuse": bench.data / "diffuse" / "gll_iem_v06-galactic-centre.fits.gz",
        "isotropic": bench.data / "diffuse" / "iso_P8R2_SOURCE_V6_v06.txt",
    }

    def score(found: Table) -> str:
        reference = bench.data / "catalogs" / "3fhl.fit.gz"
        summary = fermifast.compare(found, reference, radius=MATCH_RADIUS_DEG, quiet=True).meta["summary"]
        return f"{summary['matched']} of {len(found)} rows in 3FHL"

    _write_psf(photons, caldb, psf)
    python, script = bench.gammapy_python or sys.executable, Path(__file__).with_name("gammapy_ts_map.py")
    run = subprocess.run([python, script, photons, psf, *models.values()], capture_output=True, text=True)
    if run.returncode:
        raise click.ClickException(f"gammapy failed; is the extra [gammapy] installed?\n{run.stderr}")
    theirs = json.loads(run.stdout.splitlines()[-1])
    estimator = Cost(*theirs["estimator"])
    yield Row(
        f"gammapy {theirs['version']}, `TSMapEstimator.run` alone, on the inner 54% of the field",
        str(estimator),
        score(Table({"ra": theirs["ra"], "dec": theirs["dec"]})),
    )
    yield Row("gammapy, from files to peaks", str(Cost(*theirs["whole"])))
    runs: dict[str, dict[str, Any]] = {"default options": {}, "the same exposure and diffuse models": models}
    for words, options in runs.items():
        search = partial(fermifast.detect, photons, caldb=caldb, quiet=True, **options)
        # The first call imports what it needs.
        found, cost = search(), time_call(search, bench.tries)
        yield Row(
            f"`detect`, from files to catalogue, whole field, {words}",
            str(cost),
            f"{estimator.wall / cost.wall:.1f}× as fast as the estimator alone; {score(found)}",
        )
