"""The sections of the report.

A section is a function from the `Subject` to a `Section`, or to None if it has nothing to show. To add one,
put it in `SECTIONS`, and give `Subject` any input that it needs.
"""

from collections.abc import Callable

import numpy as np
from astropy.table import Table

from ..comparison import wording
from ..comparison.sources import setting
from ..figures import _flat, _matches, _residuals, _sky
from ..figures._flares import is_flare_list
from ..io.table_columns import has_flag
from ..io.tables import plain_meta
from ..io.times import met_to_iso
from . import page, stack, variability
from .browser import browser_data
from .page import Section
from .subject import Subject
from .words import LAST_MET

_SETTINGS = {
    "CREATOR": "Made by",
    "METHOD": "Method",
    "IRF": "Response",
    "CALDB": "Response from",
    "PSFTYPES": "PSF types",
    "CONTAIN": "Containment",
    "EMIN": "Lowest energy (MeV)",
    "EMAX": "Highest energy (MeV)",
    "TMIN": "Start (MET)",
    "TMAX": "End (MET)",
    "ZMAX": "Zenith cut (deg)",
    "EVCLASS": "Event class",
    "EVTYPE": "Event type",
    "COVERAGE": "Sky covered",
    "REGION": "Sky searched",
    "NSIDE": "NSIDE",
    "MIN_TS": "Least TS",
    "WINDOWS": "Windows",
    "SLICES": "Slices",
    "TS_LIMIT": "Least TS in a window",
    "MAX_P": "Greatest p_global",
    "BIN": "Bin (s)",
    "BLOCKS": "False-alarm probability of blocks",
    "SHARES": "Exposure in time from",
    "COMMAND": "Command",
    "SEED": "Seed",
    "NO_EDGES": "No allowance for the edge",
    "ROUNDS": "Rounds of the fit",
    "BANDS": "Band edges (MeV)",
    "EXPMAP": "Exposure map",
    "LTCUBE": "Livetime cube",
    "BACKGRND": "Background",
    "DIFFUSE": "Galactic model",
    "ISOTROP": "Isotropic model",
    "KNOWN": "Known sources",
    "TEMPLATE": "Their templates",
    "MODEL": "Saved model",
    "MATCHREF": "Matched with",
    "NPHOTONS": "Photons",
    "FILES": "Files",
    "NOTICES": "Notices",
}
# The axes and samples behind a stack's figure.
_UNLISTED = ("SCANINDX", "SCANFLUX", "BLANK_TS")


def overview(subject: Subject) -> Section | None:
    """The headline numbers. Flares and stacks have their own."""
    sources = subject.sources
    if is_flare_list(sources.table) or stack.is_stack(sources.table):
        return None
    holes, least = int(sources.is_hole.sum()), setting(sources.table, "MIN_TS")
    remarks = [f"TS above {least:g}" if least else "", f"and {holes:,} holes" if holes else ""]
    numbers = [("Sources", f"{len(sources) - holes:,}", ", ".join(filter(None, remarks)))]
    if "KNOWN" in sources.table.meta or has_flag(sources.table, "new").any():
        numbers.append(
            ("New sources", f"{has_flag(sources.table, 'new').sum():,}", "not among the known ones")
        )
    if photons := setting(sources.table, "NPHOTONS"):
        emin = setting(sources.table, "EMIN")
        above = "" if not emin else f"above {emin:g} MeV" if emin < 1000 else f"above {emin / 1000:g} GeV"
        numbers.append(("Photons", f"{photons:,.0f}", above))
    errors = sources.r95[np.isfinite(sources.r95) & ~sources.is_hole]
    if len(errors):
        numbers.append(
            ("Median error radius", wording.arcmin(float(np.median(errors))), "95%, as the catalogue states")
        )
    if subject.summary:
        numbers += wording.headlines(subject.summary)
    return Section("overview", "Overview", page.cards(numbers))


def sky(subject: Subject) -> Section | None:
    """The map. Flares have their own, which lacks only a TS map and a reference."""
    if is_flare_list(subject.sources.table) and subject.ts_map is None and subject.pairing is None:
        return None
    figure = _sky.draw_sky(subject.sources, subject.ts_map, subject.pairing)
    behind = " over the TS map" if subject.ts_map else ""
    return Section(
        "sky", "Sky", page.picture(figure, f"The sources{behind}. Larger marks are more significant.")
    )


def residuals(subject: Subject) -> Section | None:
    """The photons, the model, and what the model missed."""
    if (found := subject.residuals) is None:
        return None
    sigma = found.columns["SIGMA"][np.isfinite(found.columns["SIGMA"])].astype(float)
    spread = f" Their mean is {sigma.mean():z.2f} and their width {sigma.std():.2f}." if len(sigma) else ""
    captions = {
        "COUNTS": "The photons. Each is smoothed by its PSF, or further where they are sparse.",
        "MODEL": "The fitted background and sources, smoothed in the same way.",
        "SIGMA": f"The photons less the model, in standard deviations.{spread} Noise alone gives 0 and 1.",
    }
    pictures = [
        page.picture(_residuals.draw(found, name, subject.sources), caption, narrow=name != "SIGMA")
        for name, caption in captions.items()
    ]
    return Section("residuals", "Model and residuals", page.grid(pictures))


def sources(subject: Subject) -> Section:
    """The table and its close-ups."""
    note = page.paragraph("The new sources come first.") if has_flag(subject.table, "new").any() else ""
    body = page.asset("sources.html") + page.data_block("data", browser_data(subject))
    return Section("sources", "Sources", note + body)


def comparison(subject: Subject) -> Section | None:
    """The figures and tables of `compare`."""
    pairing = subject.pairing
    if pairing is None or subject.summary is None:
        return None
    moved = "flipped in l and b" if subject.summary["chance_method"] == "flip" else "shifted within the field"
    caption = f"Distances to the nearest reference source. The chance curve is for positions {moved}."
    pictures = [page.picture(_matches.draw_separations(pairing), caption)]
    if pairing.reference.significance_name:
        caption = "Completeness against the reference's own significance."
        pictures.append(page.picture(_matches.draw_completeness(pairing), caption))
        if pairing.catalog.significance_name:
            caption = "Significances. A source with no match is set against its nearest neighbour."
            pictures.append(page.picture(_matches.draw_significances(pairing), caption))
    where = "the whole sky" if pairing.field.is_all_sky else pairing.field
    note = page.paragraph(
        f"Against {pairing.reference.label}, over {where}. "
        "Purity is the fraction of the catalogue that the reference also has, and completeness the "
        "fraction of the reference that the catalogue has. Both allow for chance. A real source that the "
        "reference lacks lowers the purity."
    )
    tables = [page.listing(table) for table in wording.listings(subject.summary, most_unmatched=10)]
    return Section("comparison", "Comparison", note + page.grid(pictures + tables))


def checks(subject: Subject) -> Section | None:
    """The figures that only the `flat` method has."""
    pictures = []
    if len(subject.sources) and _flat.has_amplitudes(subject.sources):
        caption = "Two estimates of the source's fraction of the photons. They agree for a lone point source."
        pictures.append(page.picture(_flat.amplitudes(subject.sources), caption))
    if len(subject.sources) and _flat.other_position(subject.sources):
        pictures.append(
            page.picture(_flat.refinement(subject.sources), "What refining the positions changed.")
        )
    return Section("checks", "Checks", page.grid(pictures)) if pictures else None


def settings(subject: Subject) -> Section | None:
    """The run's settings and notices."""
    return settings_of(subject.sources.table)


def settings_of(table: Table) -> Section | None:
    """The settings and notices in a table's header."""
    meta = {key: value for key, value in plain_meta(table.meta).items() if key not in _UNLISTED}
    entries = []
    for key in [*(key for key in _SETTINGS if key in meta), *(key for key in meta if key not in _SETTINGS)]:
        values = meta[key] if isinstance(meta[key], list) else [meta[key]]
        lines = [f"{value:.12g}" if isinstance(value, float) else str(value) for value in values]
        if key in ("TMIN", "TMAX") and 0 < (met := setting(table, key) or 0) < LAST_MET:
            lines = [f"{lines[0]} ({met_to_iso(met)})"]
        if lines:
            numeric = all(isinstance(value, int | float) for value in values)
            entries.append((_SETTINGS.get(key, key), [", ".join(lines)] if numeric else lines))
    return Section("settings", "Settings", page.definitions(entries)) if entries else None


SECTIONS: list[Callable[[Subject], Section | None]] = [
    overview,
    variability.flares,
    stack.stack,
    sky,
    residuals,
    sources,
    comparison,
    checks,
    settings,
]
