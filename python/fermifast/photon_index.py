"""The index as a public object, and the `index` command."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from . import _core
from .datasets.dataset import Dataset
from .datasets.field import check_nside
from .datasets.opening import open_index
from .errors import InputError
from .indexing.options import PhotonOptions, choose_response
from .indexing.tree import build_tree, prepare_psf
from .io.atomic import PathLike, check_output
from .io.inputs import PhotonInput, RegionInput
from .io.phases import includes
from .io.positions import read_positions
from .io.saved_index import is_saved_index
from .photons.reading import OPTIONAL_COLUMNS
from .photons.sources import each_input
from .runtime import reporting, running, thread_count, unrecorded
from .search import flat
from .sky.frames import Floats

UNITS = dict.fromkeys(("ra", "dec", "theta", "zenith", "radius"), u.deg) | {"energy": u.MeV, "time": u.s}


class Index:
    """Photons in a k-d tree: build it once, then pass it to any function in place of files.

    By default the tree is that of ``deep``. For Pass 8 photons ``flat`` needs another, which is built on
    first use and kept; ``psf_types="fb"`` gives both methods that one.

    Parameters
    ----------
    photons
        FT1 files, folders, ``@lists``, saved indexes, CSV files, tables, an ``HDUList``, or a dict of numpy
        arrays with ``ra``, ``dec`` and ``energy``, and if known ``theta``, ``conversion_type`` and ``time``.
    emin, emax
        MeV, a string such as ``"1GeV"``, or a quantity.
    tmin, tmax
        Mission elapsed time, an ISO date, ``"MJD 55000"``, or an astropy time.
    zmax, evclass, evtype
        The zenith cut in degrees, and the event class and type, by number or name.
    coverage
        The sky that the photons cover, such as ``"circle(83.6,22,10)"``, where the files do not say.
    spacecraft
        FT2 files, for the data-quality filter and for exposure.
    data_quality
        The spacecraft rows to keep: ``"good"``, ``"transient"`` (also ``DATA_QUAL == -1``) or ``"all"``.
    phase
        The range of ``PULSE_PHASE`` to keep, such as ``"0.9:0.1"`` or ``(0.2, 0.5)``. It scales the exposure.
    gti
        The good time of a table that lacks it, and a cut on any other input: pairs of mission elapsed
        seconds, a table with ``START`` and ``STOP``, a gammapy ``GTI``, or a FITS file with a GTI table.
    irf, caldb, psf_types, containment
        The response's name and folder, ``"fb"`` or ``"psf"``, and the PSF's fraction in a photon's circle.

    Examples
    --------
    >>> index = fermifast.Index("photons.fits", emin="1GeV")
    >>> catalog = fermifast.detect(index)
    >>> photons = index.photons_near(catalog["ra"][0], catalog["dec"][0], radius=0.5)
    """

    def __init__(
        self,
        photons: PhotonInput,
        *,
        threads: int | None = None,
        quiet: bool = False,
        **options: Unpack[PhotonOptions],
    ) -> None:
        with running(threads, quiet):
            self._dataset = open_index(photons, options, keep=OPTIONAL_COLUMNS, psf_types=None)
        # A call that needs the other method's tree adds it here.
        self._datasets = [self._dataset]
        self._threads, self._quiet = threads, quiet

    def __len__(self) -> int:
        return len(self._dataset)

    def __repr__(self) -> str:
        return f"<fermifast.Index of {len(self):,} photons, {self._dataset.response.name}>"

    @cached_property
    def _flat(self) -> Dataset:
        """The photons with the paper's response."""
        if self._flat_psf is None:
            return self._dataset
        with running(self._threads, self._quiet):
            return open_index(self, {}, psf_types="fb")

    @cached_property
    def _flat_psf(self) -> _core.Psf | None:
        """The PSF of `_flat`, unless the index's own is the same."""
        own = self._dataset
        with unrecorded():
            response = choose_response(own.selection, own.options, "fb")
            return None if response.types == own.response.types else prepare_psf(response, own.containment)

    @property
    def meta(self) -> dict[str, Any]:
        """The cuts and the response, under the keys that catalogues use."""
        return self._dataset.meta()

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the index to one file, which every command accepts as photons."""
        with running(self._threads, self._quiet):
            self._dataset.save(path, overwrite)

    def photons_near(self, ra: float, dec: float, radius: float | None = None) -> Table:
        """The photons within `radius` degrees of a position, or by default those whose own circles cover it.

        The column ``radius`` is that of each photon's circle, as ``flat`` has it. ``identity`` is
        ``RUN_ID << 32 | EVENT_ID``, or the row's number in arrays that had neither.
        """
        columns = self._arrays_near(ra, dec, radius)
        return Table(columns, units={name: UNITS[name] for name in columns if name in UNITS}, copy=False)

    def _arrays_near(self, ra: float, dec: float, radius: float | None) -> dict[str, np.ndarray]:
        lon, lat = _positions(ra, dec)
        pad = 0.0 if radius is None else float(u.Quantity(radius, u.deg).value)
        if len(lon) != 1 or not pad >= 0:
            raise InputError("photons_near takes one position, and a radius that is not negative")
        dataset = self._flat if radius is None else self._dataset
        tree = dataset.sky_near(lon, lat, pad).trees[0]
        rows = _core.rows_near(tree, lon, lat, float(radius is None), pad)
        columns, chords = {name: dataset.column(name, rows) for name in dataset.columns}, tree["radius"][rows]
        if radius is not None and len(rows) and self._flat_psf is not None:
            # A tree of these few photons gives their circles, and spares that of all.
            with running(self._threads, self._quiet):
                chords = build_tree(self._flat_psf, columns)["radius"][: len(rows)]
        return columns | {"radius": np.degrees(2 * np.arcsin(chords / 2))}

    def statistics(self, ra: ArrayLike, dec: ArrayLike, *, no_edges: bool = False) -> dict[str, np.ndarray]:
        """The paper's statistics at positions in degrees, as arrays named like a catalogue's columns."""
        lon, lat = _positions(ra, dec)
        with running(self._threads, self._quiet):
            field = replace(self._flat, no_edges=no_edges).field
            return flat.named_statistics(flat.statistics(self._flat.sky_near(lon, lat), field, lon, lat))

    def scan(
        self, nside: int | None = None, *, region: RegionInput = None, no_edges: bool = False
    ) -> dict[str, np.ndarray]:
        """The paper's statistics on a HEALPix grid. ``pixel`` holds the nested, equatorial pixel numbers.

        The grid covers the photons' sky, or `region`, in whole tiles of 16 pixels.
        """
        check_nside(nside)
        with running(self._threads, self._quiet), reporting("scanning") as report:
            field = replace(self._flat, no_edges=no_edges).within(region).field
            nside = nside or flat.default_nside(field)
            field.check_size(nside)
            grid = _core.Grid(nside, field.coverage, field.region, 0.0)
            rows = _core.flat_statistics(self._flat.sky(), field.edges, grid, thread_count(), report)
        return {"pixel": grid.pixels()} | flat.named_statistics(rows)


def index(
    photons: PhotonInput,
    *,
    output: PathLike | None = None,
    append: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[PhotonOptions],
) -> Index:
    """Build an `Index`, and save it as `output`. With `append`, the photons already saved there are kept.

    Examples
    --------
    >>> saved = fermifast.index("photons.fits", output="sky.ffi")
    >>> catalog = fermifast.detect("sky.ffi")
    """
    if output is not None:
        check_output(output, overwrite or append)
    if append:
        if output is None or not is_saved_index(output):
            cause = (
                "is not a saved index" if output is not None and Path(output).exists() else "does not exist"
            )
            raise InputError(f"--append: {output or 'the output'} {cause}")
        photons = [output, *each_input(photons)]
    built = Index(photons, threads=threads, quiet=quiet, **options)
    if output is not None:
        if append and not overwrite:
            _check_nothing_lost(built, output)
        built.save(output, overwrite=overwrite or append)
    return built


def _check_nothing_lost(built: Index, path: PathLike) -> None:
    """Joining files keeps only what their cuts have in common, which must not cost the saved photons."""
    from .io.saved_index import open_saved
    from .photons import gti

    old, new = open_saved(path), built._dataset.selection
    was = old.selection
    narrower = {
        "energy range": new.emin > was.emin or new.emax < was.emax,
        "zenith cut": (new.zmax or 180) < (was.zmax or 180),
        "phase": not includes(new.phases, was.phases),
        "sky": new.coverage.area < was.coverage.area * (1 - 1e-9),
        "good time": was.gti is not None
        and (new.gti is None or gti.duration(gti.intersect(was.gti, new.gti)) < gti.duration(was.gti) - 1e-3),
        "selection": len(built) < len(old) or new.event_class != was.event_class,
    }
    if causes := [what for what, is_narrower in narrower.items() if is_narrower]:
        raise InputError(
            f"{path}: appending would narrow its {causes[0]} and lose saved photons; "
            "select the new files like the old, or add --overwrite to accept that"
        )


def _positions(ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats]:
    # One plain position needs no parsing, which would take longer than the query.
    if isinstance(ra, float) and isinstance(dec, float) and 0 <= ra < 360 and abs(dec) <= 90:
        return np.array([ra]), np.array([dec])
    table = read_positions((np.atleast_1d(ra), np.atleast_1d(dec)))
    return np.ascontiguousarray(table["ra"], float), np.ascontiguousarray(table["dec"], float)
