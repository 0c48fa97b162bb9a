"""The report's sections on flares and on light curves."""

from typing import Any

import numpy as np
from astropy.table import Table

from ..comparison.sources import setting
from ..comparison.wording import Listing
from ..errors import InputError
from ..figures import _flares, _light_curves
from ..io.tables import plain_meta, read_table
from ..io.times import met_to_iso
from ..variability.slicing import duration_text
from . import page
from .page import Section
from .subject import Subject

# Each adds 10 kB to the page, and takes a twentieth of a second.
MOST_CURVES = 240
MOST_LISTED = 48
# The usual level at which the LAT team calls a source variable.
VARIABLE_P = 0.01


def flares(subject: Subject) -> Section | None:
    """Where and when the flares were, and their light curves."""
    sources, table = subject.sources, subject.sources.table
    if not _flares.is_flare_list(table):
        return None
    kind, meta = _flares.kinds(table), plain_meta(table.meta)
    limit = setting(table, "MAX_P")
    numbers = [("Flares", f"{len(table):,}", f"p_global under {limit:g}" if limit else "")]
    numbers += [
        (name[0].upper() + name[1:], f"{np.sum(kind == name):,}", "") for name in reversed(_flares.KINDS)
    ]
    if "WINDOWS" in meta:
        count = np.sum(meta.get("SLICES", 0))
        numbers.append(
            ("Windows", ", ".join(np.atleast_1d(meta["WINDOWS"])), f"{count:,} slice{'s' * int(count != 1)}")
        )
    body = page.part(page.cards(numbers))
    if _flares.has_usual_fluxes(table) and len(table):
        body += page.grid([page.listing(_watched(table[:MOST_LISTED]))])
    body += page.picture(
        _flares.flare_sky(sources), "The flares on the sky. Larger marks are more significant."
    )
    body += page.picture(
        _flares.flare_times(sources), "The flares in time. Each bar runs from start to stop."
    )
    if set(_flares.CURVE_COLUMNS) <= set(table.colnames):
        for first in range(0, min(len(table), MOST_CURVES), _flares.MOST_CURVES):
            last = min(first + _flares.MOST_CURVES, len(table))
            caption = f"Light curves of rows {first + 1} to {last}. The flare is tinted; grey is unexposed."
            body += page.picture(_flares.flare_curves(sources, rows=slice(first, last)), caption)
        if len(table) > MOST_CURVES:
            body += page.paragraph(
                f"fermifast.figures.flare_curves draws those after the first {MOST_CURVES}."
            )
    return Section("flares", "Flares", body)


def _watched(table: Table) -> Listing:
    """What is brighter than usual, or new."""
    rows = [
        [
            *(str(row[name] or "") for name in ("name", "association")),
            f"{row['flux_ratio']:.1f} ± {row['flux_ratio_err']:.1f}"
            if np.isfinite(row["flux_ratio"])
            else "",
            *(met_to_iso(row[name])[:16].replace("T", " ") for name in ("tstart", "tstop")),
            f"{row['p_global']:.1g}",
            str(row["flags"] or "").replace(",", ", "),
        ]
        for row in table
    ]
    return Listing(
        "Brighter than usual, or new",
        ["Name", "Association", "Flux over usual", "From", "To", "p_global", "Flags"],
        rows,
    )


def own_light_curves(source: Any) -> Table | None:
    """The table, if it is no catalogue but the output of `lightcurve`."""
    try:
        table = read_table(source)
    except InputError:
        return None
    return table if {*_light_curves.NEEDED, "variability_p", "tstart"} <= set(table.colnames) else None


def light_curves(table: Table) -> list[Section]:
    """The most variable sources, listed and drawn."""
    each = table[np.unique(table["source"], return_index=True)[1]]
    seconds, error, is_blocks = setting(table, "BIN"), setting(table, "ADAPTIVE"), "BLOCKS" in table.meta
    numbers = [
        ("Positions", f"{len(each):,}", ""),
        (
            "Blocks" if is_blocks else "Bins",
            f"{len(table):,}",
            f"for an error of {error:.0%}"
            if error
            else f"from bins of {duration_text(seconds)}"
            if seconds
            else "",
        ),
        (
            "Variable",
            f"{np.sum(each['variability_p'] < VARIABLE_P):,}",
            f"variability_p under {VARIABLE_P:g}",
        ),
    ]
    order, rows = _light_curves.by_variability(table)[:MOST_LISTED], []
    for source in order:
        own = table[table["source"] == source]
        ts = np.nan_to_num(own["ts"], nan=-1)
        first, best = own[0], own[int(ts.argmax())]
        variability = (
            f"{first['variability_index']:.1f}",
            f"{first['variability_dof']}",
            f"{first['variability_p']:.2g}",
        )
        peak = (f"{best['ts']:.1f}", met_to_iso(best["tstart"])) if ts.max() >= 0 else ("", "")
        rows.append([str(first["name"]), *variability, *peak])
    header = ["Name", "Variability index", "d.o.f.", "p", "Highest TS", "Start of that bin"]
    body = page.grid([page.listing(Listing("The most variable first", header, rows))])
    for first in range(0, len(order), _light_curves.MOST_CURVES):
        figure = _light_curves.draw(table, order[first : first + _light_curves.MOST_CURVES])
        body += page.picture(figure, "Light curves. Bins with a TS under 4 are shown as upper limits.")
    return [Section("overview", "Overview", page.cards(numbers)), Section("curves", "Light curves", body)]
