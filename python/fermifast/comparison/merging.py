"""`merge`: one row per source from the catalogues of several bands."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from .. import _core
from ..errors import InputError
from ..io.atomic import PathLike
from ..io.inputs import AngleInput, CatalogInput
from ..io.tables import check_table_output, plain_meta, write_table
from ..runtime import notice, running
from ..search.columns import column
from ..sky.frames import Floats, icrs_to_galactic
from ..sky.neighbours import Rows, nearest, take
from ..sky.region import ALL_SKY
from .chance import false_positions, patch_around
from .neighbours import LEAST_RADIUS, match, parse_radius
from .rank_sum import MIN_TO_RANK
from .rayleigh import fit_separations
from .sources import Sources, find_column, load_sources, numbers, setting, text_values

GREATEST_FITTED_RADIUS = 1.0  # deg
_PER_BAND = ("index", "index_err", "flux", "flux_err")


def merge(
    *catalogs: CatalogInput | Sequence[CatalogInput],
    labels: Sequence[str] | str | None = None,
    radius: AngleInput | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    threads: int | None = None,
) -> Table:
    """Join catalogues into one with a row per source, which says in which of them it was seen.

    Parameters
    ----------
    *catalogs : path or Table
        Two or more, or one list of them.
    labels : sequence of str, optional
        A name for each. By default its energy range, or else its file's name.
    radius : float, Quantity or str, optional
        The greatest distance between two rows of one source, in degrees. By default it follows the errors.
    output, overwrite, quiet, threads
        As for every command.

    Returns
    -------
    Table
        Sorted by falling ``ts``, the highest of any band. The name and position are those of the band that
        localises the source best. ``bands`` lists the labels; ``ts_LABEL`` and others are each band's own.

    Examples
    --------
    >>> low, high = (fermifast.detect("photons.fits", **cut) for cut in ({"emax": 3000}, {"emin": 3000}))
    >>> union = fermifast.merge(low, high, labels="low,high")
    """
    if len(catalogs) == 1 and isinstance(catalogs[0], list | tuple):
        catalogs = tuple(catalogs[0])
    if len(catalogs) < 2:
        raise InputError("merge needs at least two catalogues")
    if output is not None:
        check_table_output(output, overwrite)
    limit = parse_radius(radius)
    with running(threads, quiet):
        bands = [load_sources(catalog, f"catalogue {i}") for i, catalog in enumerate(catalogs, 1)]
        names = _labels(bands, labels)
        if holes := sum(int(band.is_hole.sum()) for band in bands):
            notice(f"holes are no sources: {holes:,} rows are left out")
        table = _union_table(bands, names, *_group(bands, names, limit))
    table.meta.update(_shared_settings(bands), MERGED=names)
    if output is not None:
        write_table(table, output, overwrite)
    return table


def _labels(bands: list[Sources], given: Sequence[str] | str | None) -> list[str]:
    if given is not None:
        labels = [str(label).strip() for label in (given.split(",") if isinstance(given, str) else given)]
        distinct = {_suffix(label).lower() for label in labels} - {""}
        if len(labels) != len(bands) or len(distinct) != len(bands) or "," in "".join(labels):
            raise InputError(f"--labels needs {len(bands)} different names, one for each catalogue")
        return labels
    ranges = ["-".join(_energy(e) for key in ("EMIN", "EMAX") if (e := setting(b.table, key))) for b in bands]
    stems = [re.sub(r"(\.\w{3,4})?(\.gz)?$", "", band.label).replace(",", " ") for band in bands]
    for labels in (ranges, stems):
        if len({_suffix(label).lower() for label in labels} - {""}) == len(bands):
            return labels
    return [f"band{i}" for i in range(1, len(bands) + 1)]


def _energy(mev: float) -> str:
    return f"{mev / 1e6:.4g}TeV" if mev >= 1e6 else f"{mev / 1e3:.4g}GeV" if mev >= 1e3 else f"{mev:.4g}MeV"


def _suffix(label: str) -> str:
    return re.sub(r"\W+", "_", label).strip("_")


def _group(bands: list[Sources], labels: list[str], radius: float | None) -> tuple[Rows, Rows]:
    """Each source's row in each band (or -1), and the band that localises it best."""

    def sharpness(i: int) -> tuple[float, int, str]:
        errors = bands[i].r95[np.isfinite(bands[i].r95)]
        return float(np.median(errors)) if len(errors) else np.inf, -len(bands[i]), labels[i]

    members, best, places = np.empty((0, len(bands)), np.int64), np.empty(0, np.int64), np.empty((3, 0))
    # The sharpest band goes first, so that a blend in another joins one of its sources and not both.
    for i in sorted(range(len(bands)), key=sharpness):
        rows = np.flatnonzero(~bands[i].is_hole)
        new = np.array([bands[i].ra, bands[i].dec, bands[i].r95])[:, rows]
        least = LEAST_RADIUS if radius else _least_radius(bands[i], new, places)
        partner = match((new[0], new[1], new[2]), (places[0], places[1], places[2]), radius, least)[0]
        fresh = partner < 0
        partner[fresh] = len(members) + np.arange(fresh.sum())
        members = np.vstack([members, np.full((fresh.sum(), len(bands)), -1)])
        best, places = np.r_[best, np.full(fresh.sum(), i)], np.hstack([places, new[:, fresh]])
        members[partner, i] = rows
        better = new[2] < np.nan_to_num(places[2, partner], nan=np.inf)
        best[partner[better]], places[:, partner[better]] = i, new[:, better]
    return members, best


def _least_radius(band: Sources, new: Floats, places: Floats) -> float:
    """Where a catalogue states no errors, the radius that the separations themselves call for."""
    stated = np.isfinite(new[2]).any() and np.isfinite(places[2]).any()
    if stated or min(new.shape[1], places.shape[1]) < MIN_TO_RANK:
        return LEAST_RADIUS
    false_ra, false_dec, _ = false_positions(new[0], new[1], band.field or patch_around(band) or ALL_SKY)
    real = nearest(new[0], new[1], places[0], places[1])[1][:, 0]
    chance = nearest(false_ra, false_dec, places[0], places[1])[1]
    fitted = np.nan_to_num(fit_separations(real, chance).true.radius(0.99))
    radius = float(np.clip(fitted, LEAST_RADIUS, GREATEST_FITTED_RADIUS))
    notice(f"position errors are not stated, so rows of {band.label} join others within {radius:.2f} deg")
    return radius


def _union_table(bands: list[Sources], labels: list[str], members: Rows, best: Rows) -> Table:
    def spread(values: list[np.ndarray]) -> np.ndarray:
        return np.stack([take(v, rows) for v, rows in zip(values, members.T, strict=True)], axis=1)

    every, seen = np.arange(len(members)), members >= 0
    names, ts = spread([band.names for band in bands]), spread([band.ts for band in bands])
    ra, dec, r95 = (
        spread([getattr(band, key) for band in bands])[every, best] for key in ("ra", "dec", "r95")
    )
    glon, glat = icrs_to_galactic(ra, dec)
    strongest = np.argmax(np.where(seen, np.nan_to_num(ts, nan=-1), -2), axis=1)
    photons = spread([numbers(band.table, "n_photons") for band in bands])[every, strongest]
    # The LAT catalogues' Flags are bit masks, which mean nothing as words.
    words = spread([text_values(band.table, "flags") for band in bands]).tolist()
    flags = [",".join(dict.fromkeys(re.findall(r"[^\W\d][^,]*", ",".join(row)))) for row in words]
    where = [
        ",".join(label for label, there in zip(labels, row, strict=True) if there) for row in seen.tolist()
    ]
    table = Table(
        {
            "name": column(names[every, best], "Name in the band that localises the source best"),
            "ra": column(ra, "Right ascension (ICRS)", u.deg),
            "dec": column(dec, "Declination (ICRS)", u.deg),
            "glon": column(glon, "Galactic longitude", u.deg),
            "glat": column(glat, "Galactic latitude", u.deg),
            "r95": column(r95, "Radius of the 95% error circle", u.deg),
            "ts": column(ts[every, strongest], "The highest test statistic of any band"),
            "sigma": column(np.sqrt(np.maximum(ts[every, strongest], 0)), "Square root of ts"),
            "n_photons": column(
                np.nan_to_num(photons).astype(np.int64), "Photons in that band; 0 if not stated"
            ),
            "flags": column(np.array(flags, dtype=str), "The warnings of all bands"),
            "bands": column(np.array(where, dtype=str), "The bands that saw the source"),
            "n_bands": column(seen.sum(axis=1), "How many they are"),
        }
    )
    for i, (band, label) in enumerate(zip(bands, labels, strict=True)):
        table[f"name_{_suffix(label)}"] = column(names[:, i], f"Name in {label}")
        table[f"ts_{_suffix(label)}"] = column(ts[:, i], f"ts in {label}")
        for key in _PER_BAND:
            if name := find_column(band.table, key):
                values = take(numbers(band.table, key), members[:, i])
                table[f"{key}_{_suffix(label)}"] = column(values, f"{key} in {label}", band.table[name].unit)
    return table[np.lexsort((dec, ra, -ts[every, strongest]))]


def _shared_settings(bands: list[Sources]) -> dict[str, Any]:
    """The settings on which all the catalogues agree, and the energy range that they span."""
    first, *others = (plain_meta(band.table.meta) for band in bands)
    meta = {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}
    for key in ("MATCHREF", "MATCHRAD", "PURITY", "COMPLETE", "EXTNAME", "BANDS"):
        meta.pop(key, None)
    for key, outermost in (("EMIN", min), ("EMAX", max)):
        limits = [limit for band in bands if (limit := setting(band.table, key)) is not None]
        if len(limits) == len(bands):
            meta[key] = outermost(limits)
    fields = [band.field for band in bands if band.field is not None]
    if len(fields) == len(bands):
        widest = max(fields, key=lambda field: field.area)
        meta.pop("REGION", None)
        meta.pop("COVERAGE", None)
        if all(widest.intersection(field).area >= field.area * (1 - 1e-6) for field in fields):
            meta["COVERAGE"] = str(widest)
    return meta | {"CREATOR": f"fermifast {_core.__version__}"}
