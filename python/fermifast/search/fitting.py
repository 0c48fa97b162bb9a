"""`fit`: known sources fitted together, with no search."""

import math
from numbers import Real
from typing import Unpack

import numpy as np
from astropy.table import Table

from ..datasets.opening import open_dataset
from ..datasets.options import DatasetOptions
from ..datasets.targets import PositionInput, TargetInput
from ..errors import InputError
from ..io.atomic import PathLike
from ..io.healpix_maps import check_map_output
from ..io.inputs import PhotonInput
from ..runtime import running
from . import deep
from .columns import name_rows
from .deep_table import deep_meta, deep_table, mention_unconverged
from .known import Freedom, listed_by_fit
from .nearest_known import add_nearest_known
from .outputs import blank_outside, check_outputs, finish, write_residuals
from .saving import save_model
from .target_sources import check_spectrum, with_targets


def fit(
    photons: PhotonInput,
    positions: PositionInput | None = None,
    *,
    target: TargetInput | None = None,
    free_radius: float | None = None,
    spectrum: str | None = None,
    output: PathLike | None = None,
    residuals: PathLike | None = None,
    no_edges: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Table:
    """Fit the known sources and the background together. No source is searched for, and none moves.

    Parameters
    ----------
    positions, target
        As for `probe`. A position where no source is known gets a new point source. With neither, every
        known source in the field is free.
    free_radius
        The known sources within so many degrees of a target are free, and the rest are held. By default,
        those whose photons can fall under a target's.
    spectrum
        The targets' form: ``pl``, ``lp`` or ``plec``. By default the known one, and for a new source
        whichever its photons need.
    known, model
        The sources. With neither, the fetched 4FGL.

    The other arguments are those of `detect`.

    Returns
    -------
    Table
        One row for each free source: the targets in order, and then the rest by falling ``ts``.

    Examples
    --------
    >>> rows = fermifast.fit("photons.fits", known="catalog.fits", spacecraft="spacecraft.fits")
    >>> flux, error = rows["flux", "flux_err"][0]
    """
    check_spectrum(spectrum)
    if free_radius is not None and not (isinstance(free_radius, Real) and 0 <= free_radius < math.inf):
        raise InputError(f"--free-radius must be 0 or more degrees, not {free_radius}")
    if positions is None and target is None and (spectrum is not None or free_radius is not None):
        raise InputError(f"{'--spectrum' if spectrum else '--free-radius'} needs --target or --positions")
    if options.get("known") is None and options.get("model") is None:
        options["known"] = "4fgl"
    check_outputs(
        photons,
        overwrite,
        output=output,
        save_model=options.get("save_model"),
        residuals=(residuals, check_map_output),
    )
    with running(threads, quiet):
        dataset = open_dataset(
            photons,
            options,
            no_edges=no_edges,
            positions=positions,
            target=target,
            streamed=True,
            overwrite=overwrite,
        )
        freedom = Freedom(free_radius, targets_keep_form=spectrum is not None)
        fitted = deep.Fit.empty(with_targets(dataset, spectrum), merge=True, freedom=freedom)
        known = fitted.known
        assert known is not None
        targets = np.array(list(dict.fromkeys(known.of_targets.tolist())), int)
        numbers = np.r_[targets, listed_by_fit(known, fitted.dataset, freedom)]
        if not len(numbers):
            raise InputError(f"no known source is free in {dataset.selection.coverage}; give a --target")
        fitted.fit_known()
        values = fitted.probe(known.ra[numbers], known.dec[numbers], known=numbers).arrays()
        table = deep_table(fitted, values, with_limits=True, as_sources=True)
        blank_outside(table, ~dataset.selection.coverage.contains(values["ra"], values["dec"]))
        by_ts = len(targets) + np.argsort(-values["ts"][len(targets) :], kind="stable")
        table = name_rows(table[np.r_[np.arange(len(targets)), by_ts]])
        table.meta = dataset.meta() | {"METHOD": "deep", "COMMAND": "fit"} | deep_meta(fitted)
        add_nearest_known(table, dataset)
        mention_unconverged(table)
        finish(table, output, overwrite)
        save_model(fitted, values)
        write_residuals(residuals, fitted, table.meta, overwrite)
    return table
