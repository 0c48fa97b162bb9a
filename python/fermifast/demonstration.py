"""`demo`: the whole path from photons to a report, on a simulated sky."""

from itertools import count
from pathlib import Path
from time import perf_counter

from astropy.table import Table

from .datasets.options import check_method
from .errors import InputError
from .io.atomic import PathLike, check_output
from .photon_index import Index
from .reporting.building import report
from .runtime import running, status
from .search.detection import detect
from .simulation.sky import simulate

DEFAULT_FOLDER = "fermifast-demo"
FILES = {
    "photons": "sky.fits",
    "exposure": "exposure.fits",
    "truth": "truth.ecsv",
    "catalog": "catalog.fits",
    "map": "ts.fits",
    "report": "report.html",
}
# The whole sky, in a band where few photons give many sources.
WEEKS, EMIN_MEV = 40, 10_000.0
# Coarser than the default, to keep the map at 6 MB.
NSIDE = 256


def demo(
    *,
    output: PathLike | None = None,
    method: str = "deep",
    seed: int = 0,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
) -> Table:
    """Simulate a sky, find its sources, and score them against the truth. It needs no files and no network.

    Parameters
    ----------
    output
        The folder for the photons, their exposure, the truth, the catalogue, the TS map and the report. By
        default it is ``fermifast-demo`` or, where that name is taken, ``fermifast-demo-2`` and so on.
    method
        As for `detect`.
    seed
        The same seed gives the same sky.
    overwrite
        Replace those six files, and take no new folder. Other files in the folder are never touched.

    Returns
    -------
    Table
        The catalogue with its true counterparts, as `compare` returns it. ``meta["summary"]`` is the score,
        ``meta["outputs"]`` holds the paths, and ``meta["seconds"]`` is the time of the search.

    Examples
    --------
    >>> purity = fermifast.demo(output="demo").meta["summary"]["purity"]  # doctest: +SKIP
    """
    check_method(method, {})
    with running(threads, quiet):
        paths = _prepare_folder(output, overwrite)
        simulate(
            weeks=WEEKS,
            emin=EMIN_MEV,
            seed=seed,
            output=paths["photons"],
            truth=paths["truth"],
            exposure=paths["exposure"],
            overwrite=overwrite,
        )
        start = perf_counter()
        photons = Index(paths["photons"], quiet=True)
        detect(
            photons,
            method=method,
            nside=NSIDE,
            exposure=paths["exposure"] if method == "deep" else None,
            output=paths["catalog"],
            map=paths["map"],
            overwrite=overwrite,
        )
        seconds = perf_counter() - start
        status("Writing the report")
        scored = report(
            paths["catalog"],
            output=paths["report"],
            reference=paths["truth"],
            map=paths["map"],
            photons=photons,
            title="fermifast demo: a simulated sky",
            overwrite=overwrite,
        )
    scored.meta |= {"outputs": paths, "seconds": seconds}
    return scored


def _prepare_folder(output: PathLike | None, overwrite: bool) -> dict[str, Path]:
    """Make the folder, and give the paths in it once sure that they can be written."""
    folder = Path(DEFAULT_FOLDER if output is None else output).expanduser()
    if output is None and not overwrite:
        names = (DEFAULT_FOLDER if number == 1 else f"{DEFAULT_FOLDER}-{number}" for number in count(1))
        folder = next(path for path in map(Path, names) if not (path.exists() or path.is_symlink()))
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, and the demo needs a folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be made: {error.strerror}; name another folder with --output"
        ) from None
    return {kind: check_output(folder / name, overwrite) for kind, name in FILES.items()}
