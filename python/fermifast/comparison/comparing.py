"""`compare`: how good a catalogue is, judged by a reference."""

from collections.abc import Sequence
from json import dumps
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..io.atomic import PathLike, atomic_output, check_output
from ..io.inputs import AngleInput, CatalogInput
from ..io.tables import check_table_output, write_table
from ..runtime import notice, running
from ..sky.region import Region
from .matching import Pairing
from .neighbours import LEAST_RADIUS
from .summary import summarise


def compare(
    catalog: CatalogInput,
    reference: CatalogInput,
    *,
    radius: AngleInput | None = None,
    region: str | Region | None = None,
    thresholds: Sequence[float] | str | None = None,
    json: PathLike | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    threads: int | None = None,
) -> Table:
    """Match a catalogue to a reference, and estimate its purity, completeness and positional error.

    Parameters
    ----------
    catalog, reference : path, Table or SkyCoord
        Any tables with positions. The LAT catalogues and Roma-BZCAT are read as released.
    radius : float, Quantity or str, optional
        The greatest distance of a match, in degrees. By default it is each pair's combined 99% error radius,
        and at least 0.2.
    region : str, optional
        Count only the sources here. The field that a catalogue states always applies.
    thresholds : sequence of float, optional
        The significances at which purity and completeness are tabulated.
    json : path, optional
        Where to write the summary.
    output : path, optional
        Where to write the matched table.
    overwrite, quiet, threads
        As for every command.

    Returns
    -------
    Table
        The catalogue with ``matched``, ``match_name``, ``match_class``, ``match_association``,
        ``match_probability``, ``nearest_name`` and ``separation``. ``meta["summary"]`` is the dictionary
        that `json` receives.

    Examples
    --------
    >>> matched = fermifast.compare("catalog.fits", "reference.fits", radius="6arcmin")
    >>> new = matched[~matched["matched"]]
    """
    if output is not None:
        check_table_output(output, overwrite)
    if json is not None:
        check_output(json, overwrite)
        if output is not None and Path(json).expanduser().resolve() == Path(output).expanduser().resolve():
            raise InputError(f"{json}: --json and --output need different files")
    levels = _parse_thresholds(thresholds)
    with running(threads, quiet) as notices:
        pairing = Pairing(catalog, reference, radius, region)
        if levels is not None and pairing.catalog.significance_name is None:
            raise InputError(f"{pairing.catalog.label}: --thresholds needs a column named sigma or ts")
        summary = summarise(pairing, levels)
        _explain(pairing, summary)
        summary["notices"] = list(notices)
        table = pairing.matched_table()
    for key, name in (("PURITY", "purity"), ("COMPLETE", "completeness")):
        if summary[name] is not None:
            table.meta[key] = summary[name]
    if output is not None:
        write_table(table, output, overwrite)
    if json is not None:
        with atomic_output(json, overwrite) as scratch:
            scratch.write_text(dumps(summary, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    table.meta["summary"] = summary
    return table


def _parse_thresholds(thresholds: Sequence[float] | str | None) -> list[float] | None:
    if thresholds is None:
        return None
    try:
        words = thresholds.replace(",", " ").split() if isinstance(thresholds, str) else thresholds
        levels = np.unique(np.asarray(words, float))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if not np.isfinite(levels).all():
        raise InputError(f"--thresholds takes numbers joined by commas, such as 3,4,5, not {thresholds}")
    return levels.tolist()


def _explain(pairing: Pairing, summary: dict[str, Any]) -> None:
    """Say what would otherwise look like a fault in the numbers."""
    catalog = pairing.catalog
    holes = int(catalog.is_hole.sum())
    if holes:
        notice(f"holes are no sources: {holes:,} of {len(catalog):,} rows are not counted")
    if outside := len(catalog) - holes - summary["sources"]:
        notice(f"{outside:,} of {len(catalog):,} rows lie outside {pairing.field} and are not counted")
    spread = summary["rayleigh"]["r95"]
    too_few = summary["matched"] < 0.9 * (summary["sources"] - summary["unassociated"])
    if too_few and spread and spread > (pairing.radius or LEAST_RADIUS):
        notice(f"true counterparts lie up to {spread:.2f} deg away (95%); a larger --radius would match more")
