"""What a set of photon files holds, and what a run would make of it."""

import math
from typing import Any, Unpack

import numpy as np
from astropy.table import Table

from ._core import __version__
from .indexing.options import SelectionOptions, choose_response, inherited_options, split_options
from .io.atomic import PathLike
from .io.event_classes import ALL_TYPES, TYPE_BITS, type_names
from .io.inputs import (
    PhotonInput,
)
from .io.photon_source import PhotonSource
from .io.tables import check_table_output, write_table
from .io.times import DAY_S, met_to_iso
from .photons import limits
from .photons.cut_cards import selection_meta
from .photons.gti import duration
from .photons.reading import Reading, read
from .runtime import running

_COLUMNS = (
    "file",
    "rows",
    "pass",
    "event_class",
    "event_types",
    "emin",
    "emax",
    "zmax",
    "tstart",
    "tstop",
    "coverage",
)
_UNITS = {"emin": "MeV", "emax": "MeV", "zmax": "deg", "tstart": "s", "tstop": "s"}
_ORIGINS = {
    "header": "as the files state",
    "photons": "inferred from the photons",
    "--coverage": "from --coverage",
}
_CLOCKS = {"GEOCENTRIC": "the Earth's centre", "SOLARSYSTEM": "the barycentre of the solar system"}
MAX_FILES_SHOWN = 12


def info(
    photons: PhotonInput,
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[SelectionOptions],
) -> Table:
    """Show what the files hold, and the cuts and response that a run with these options would use.

    Parameters
    ----------
    photons
        FT1 files, folders, ``@lists``, saved indexes, tables, dictionaries of arrays, or an `Index`.
    **options
        The cuts and the response, as for `fermifast.Index`.

    Returns
    -------
    astropy.table.Table
        One row per input, with the cuts that it states; NaN or empty where it states none. Its `meta` has
        the settings that a catalogue's header would have, and ``NROWS`` (read), ``DROPPED`` (by reason),
        ``TYPES`` (photons of each type), ``ONTIME`` (good seconds), ``NGTI``, ``AREA`` (deg²), ``COVERSRC``
        (what gave the coverage) and ``MEMORY`` (bytes for the photons and their index).

    Examples
    --------
    >>> kept = fermifast.info("photons.fits", emin="3GeV").meta["NPHOTONS"]
    """
    (cuts, choice), inherited = split_options(options, SelectionOptions), inherited_options(photons)
    if "data_quality" in cuts:
        cuts.setdefault("spacecraft", inherited.get("spacecraft"))
    with running(threads, quiet) as notices:
        if output is not None:
            check_table_output(output, overwrite)
        reading = read(photons, (), 0, **cuts)
        selection = reading.photons.selection
        response = choose_response(selection, inherited | choice, "psf")
        table = Table(rows=list(map(_row, reading.sources)), names=_COLUMNS, units=_UNITS)
        table.meta = {
            "CREATOR": f"fermifast {__version__}",
            "IRF": response.name,
            "CALDB": response.origin,
            "PSFTYPES": "psf" if len(response.types) == 4 else "fb",
            **_settings(reading),
            "NOTICES": list(notices),
        }
        if output is not None:
            write_table(table, output, overwrite)
    return table


def _row(source: PhotonSource) -> tuple[Any, ...]:
    cuts = source.cuts
    timed = source.gti is not None and len(source.gti) > 0
    span = (source.gti.min(), source.gti.max()) if timed and source.gti is not None else (math.nan, math.nan)
    return (
        source.name,
        source.rows,
        cuts.pass_version or "",
        cuts.event_class or "",
        type_names(cuts.event_types),
        cuts.emin or math.nan,
        cuts.emax if math.isfinite(cuts.emax) else math.nan,
        cuts.zmax or math.nan,
        *span,
        "" if cuts.coverage.is_all_sky else str(cuts.coverage),
    )


def _settings(reading: Reading) -> dict[str, Any]:
    photons, selection = reading.photons, reading.photons.selection
    kinds = photons.columns["event_type"]
    counts = {
        name: int(np.count_nonzero(kinds & bit)) for name, bit in TYPE_BITS.items() if "EDISP" not in name
    }
    memory = sum(column.nbytes for column in photons.columns.values())
    settings = {
        "PASS_VER": selection.pass_version,
        "EVCLASS": selection.event_class,
        "EVTYPE": selection.event_types,
        "EMIN": selection.emin,
        "EMAX": selection.emax,
        "ZMAX": selection.zmax,
        **selection_meta(selection),
        "COVERAGE": str(selection.coverage),
        "COVERSRC": reading.coverage_origin,
        "AREA": selection.coverage.area,
        "NROWS": reading.tally.rows,
        "NPHOTONS": len(photons),
        "DROPPED": [f"{count:,} {reason}" for reason, count in reading.tally.dropped.most_common()],
        "TYPES": [f"{name} {count:,}" for name, count in counts.items() if count],
        "MEMORY": memory + limits.INDEX_BYTES_PER_PHOTON * len(photons),
        "FILES": list(selection.files),
    }
    if (time := selection.gti) is not None:
        settings |= {"TMIN": float(time[0, 0]), "TMAX": float(time[-1, 1])}
        settings |= {"ONTIME": duration(time), "NGTI": len(time)}
    return {key: value for key, value in settings.items() if value is not None}


def describe(table: Table) -> str:
    """The result of `info` as text."""
    meta = table.meta
    files = [f"{row['file']} ({row['rows']:,} rows)" for row in table]
    if len(files) > MAX_FILES_SHOWN:
        files[3:-3] = [f"... and {len(files) - 6} more; -o lists them all"]
    time = ["not given"]
    if "TMIN" in meta:
        time = [
            f"{met_to_iso(meta['TMIN'])} to {met_to_iso(meta['TMAX'])} UTC (MET {meta['TMIN']:.0f} to "
            f"{meta['TMAX']:.0f})",
            f"{meta['ONTIME'] / DAY_S:,.2f} good days in {meta['NGTI']:,} interval{'s' * (meta['NGTI'] > 1)}",
        ]
    origin = _ORIGINS.get(meta["COVERSRC"], "since no shape is stated or seen")
    types = "all" if meta["EVTYPE"] == ALL_TYPES else type_names(meta["EVTYPE"])
    psf = "PSF0-3" if meta["PSFTYPES"] == "psf" else "front and back"
    need, free = meta["MEMORY"] / 1e6, limits.available_memory() / 1e6
    fields = {
        "Files": files,
        "Photons": [f"{meta['NPHOTONS']:,} of {meta['NROWS']:,} rows"],
        "Dropped": meta["DROPPED"],
        "Pass": [meta.get("PASS_VER", "not stated")],
        "Class": [meta.get("EVCLASS", "not stated")],
        "Types": [f"{types}: {', '.join(meta['TYPES']) or 'not given'}"],
        "Energy": [f"{meta['EMIN']:.8g} to {meta['EMAX']:.8g} MeV"],
        "Zenith": [f"up to {meta['ZMAX']:g} deg" if "ZMAX" in meta else "no cut"],
        "Time": time + ([f"measured at {_CLOCKS[meta['TIMEREF']]}"] if "TIMEREF" in meta else []),
        "Phase": [f"{meta['PHASE']}, {meta['PHASEFRA']:.1%} of the exposure"] if "PHASE" in meta else [],
        "Quality": [meta["DATAQUAL"]] if "DATAQUAL" in meta else [],
        "Sky": [f"{meta['COVERAGE']}, {meta['AREA']:,.1f} deg2, {origin}"],
        "Response": [f"{meta['IRF']} ({meta['CALDB']}), by {psf}"],
        "Memory": [f"{need:,.1f} MB for the photons and their index, of {free:,.0f} MB free"],
    }
    return "\n".join(
        f"{'' if i else name:<10}{line}" for name, lines in fields.items() for i, line in enumerate(lines)
    )
