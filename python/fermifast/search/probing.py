"""`probe` and `weights`: what the photons say at given positions."""

import re
from collections.abc import Sequence
from typing import Unpack

import astropy.units as u
import numpy as np
from astropy.table import Table

from .. import _core
from ..datasets.dataset import WALK_MARGIN
from ..datasets.options import DatasetOptions
from ..datasets.targets import PositionInput, TargetInput, Targets, check_wanted
from ..errors import InputError
from ..io.atomic import PathLike, check_output
from ..io.inputs import PhotonInput
from ..photons.sources import each_input
from ..runtime import notices_meta, running, thread_count
from . import deep, flat
from .columns import column, pass_through, source_names
from .deep_table import deep_meta, deep_table, mention_unconverged
from .near_targets import open_near
from .outputs import blank_outside, check_distinct, check_outputs, finish
from .saving import save_model

# Each source adds a column to the copy of an FT1 file, and a FITS table holds 999.
MAX_WEIGHT_COLUMNS = 900


def probe(
    photons: PhotonInput,
    positions: PositionInput | None = None,
    *,
    target: TargetInput | None = None,
    method: str = "deep",
    refine: bool = False,
    output: PathLike | None = None,
    no_edges: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Table:
    """Measure a source at each of the given positions.

    With ``deep``, the other sources around are found first and held in the model. Where a position has a
    TS under 4 its spectrum is the known one, or of index 2; every row has 95% upper limits.

    Parameters
    ----------
    positions
        A file or table of positions, a ``SkyCoord``, or a pair of arrays (ra, dec) in degrees.
    target
        In place of `positions`: a name or ``"RA,DEC"``, or a list of those. A name is a source's own or its
        association, in ``known`` or ``model``, or else in the fetched 4FGL.
    refine
        Move each position to the likelihood's nearest maximum, and give its error.

    The other arguments are those of `detect`.

    Returns
    -------
    Table
        One row for each position, in order, followed by the positions' own columns.

    Examples
    --------
    >>> rows = fermifast.probe("photons.fits", target="166.11,38.21", spacecraft="spacecraft.fits")
    >>> limit = rows["flux_ul"][0]
    """
    check_wanted(positions, target)
    check_outputs(photons, overwrite, output=output, save_model=options.get("save_model"))
    with running(threads, quiet):
        dataset = open_near(
            photons,
            options,
            method=method,
            no_edges=no_edges,
            positions=positions,
            target=target,
            streamed=True,
            overwrite=overwrite,
        )
        assert dataset.targets is not None
        (ra, dec), meta = dataset.targets.places, {"METHOD": method}
        if method == "flat":
            sky = dataset.sky_near(ra, dec, WALK_MARGIN + 6 * flat.MAX_SHIFT * refine)
            table = flat.probe(sky, dataset.field, ra, dec, refine)
        else:
            fit = deep.fit_sky(dataset, merge=True, holds_targets=True)
            table = deep_table(fit, fit.probe_targets(refine).arrays(), with_limits=True)
            mention_unconverged(table)
            save_model(fit)
            meta |= deep_meta(fit)
            blank_outside(table, ~dataset.selection.coverage.contains(ra, dec))
            if not refine:
                table["ra"][:], table["dec"][:] = ra, dec
        table = pass_through(table, dataset.targets.table)
        table.meta = dataset.meta() | meta
        return finish(table, output, overwrite)


def weights(
    photons: PhotonInput,
    positions: PositionInput | None = None,
    *,
    target: TargetInput | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Table:
    """Each photon's probability of coming from the source at each position, by the deep model.

    Parameters
    ----------
    output
        A copy of the one FT1 file that `photons` names, with a column of weights named after each source.

    The other arguments are those of `probe`.

    Returns
    -------
    Table
        One row for each pair of a source and a photon within its reach. ``source`` is the position's row;
        ``meta["SOURCES"]`` lists the names. ``row`` is the photon's row in the input, from 0, counted on
        through several inputs; an index has none.

    Examples
    --------
    >>> pairs = fermifast.weights("photons.fits", target="166.11,38.21")
    >>> times = pairs["time"][pairs["weight"] > 0.9]
    """
    files = each_input(photons)
    check_wanted(positions, target)
    if output is not None:
        _check_copy(files, output, options.get("save_model"), overwrite)
    with running(threads, quiet):
        dataset = open_near(
            photons,
            options,
            positions=positions,
            target=target,
            keep=("identity", "time", "row"),
            overwrite=overwrite,
        )
        assert dataset.targets is not None
        names = _column_names(dataset.targets)
        if output is not None and len(names) > MAX_WEIGHT_COLUMNS:
            raise InputError(
                f"{output}: can hold the weights of {MAX_WEIGHT_COLUMNS} sources, not {len(names):,}"
            )
        fit = deep.fit_sky(dataset, merge=True, holds_targets=True)
        save_model(fit)
        pairs = _target_weights(fit)
        rows, values = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
        source = np.repeat(np.arange(len(pairs)), [len(part) for part, _ in pairs])
        table = Table({"source": column(source, "Row of the positions")})
        table["weight"] = column(values, "Probability that the photon is the source's")
        for name, unit in (
            ("row", None),
            ("identity", None),
            ("time", u.s),
            ("energy", u.MeV),
            ("ra", u.deg),
            ("dec", u.deg),
        ):
            if name in dataset.columns:
                table[name] = column(dataset.column(name, rows), f"The photon's {name}", unit)
        table.meta = dataset.meta() | {"METHOD": "deep", "SOURCES": names}
        table.meta |= notices_meta()
        if output is not None:
            _write_copy(files[0], output, table, overwrite)
    return table


def _target_weights(fit: deep.Fit) -> list[tuple[np.ndarray, np.ndarray]]:
    """Add a source at each target to the model, and give its photons' rows and probabilities."""
    count = len(fit.model.adopt(fit.sky, fit.probe_targets(bands=False), thread_count()))
    single = fit.on_photons()
    return _core.photon_weights(single.model, single.sky, count, thread_count())


def _column_names(targets: Targets) -> list[str]:
    """The sources' names without spaces, as the Fermitools write them for pulsar timing."""
    names, fallback = targets.names, source_names(*targets.places)
    plain = [re.sub(r"[^\w+.-]", "", name, flags=re.ASCII)[:60] for name in names]
    plain = [name or other.replace(" ", "") for name, other in zip(plain, fallback, strict=True)]
    upper = [name.upper() for name in plain]
    return [name if upper.index(upper[k]) == k else f"{name}_{k + 1}" for k, name in enumerate(plain)]


def _check_copy(files: Sequence[object], output: PathLike, model: PathLike | None, overwrite: bool) -> None:
    from pathlib import Path

    from ..io.fits_rows import is_fits

    check_output(output, overwrite)
    check_distinct({"--output": output, "--save-model": model}, files)
    if len(files) != 1 or not isinstance(files[0], str | Path):
        raise InputError(f"{output}: is a copy of one FT1 file, so give exactly one as the photons")
    if Path(files[0]).exists() and not (Path(files[0]).is_file() and is_fits(Path(files[0]))):
        raise InputError(f"{files[0]}: is not an FT1 file, so it cannot be copied with weights")


def _write_copy(source: PathLike, output: PathLike, table: Table, overwrite: bool) -> None:
    from ..io.ft1_copy import copy_with_columns

    rows, place = np.unique(table["row"], return_inverse=True)
    dense = np.zeros((len(table.meta["SOURCES"]), len(rows)), np.float32)
    dense[table["source"], place] = table["weight"]
    copy_with_columns(source, output, rows, dict(zip(table.meta["SOURCES"], dense, strict=True)), overwrite)
