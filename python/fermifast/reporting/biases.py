"""The report's sections on `inject`, `bootstrap` and `null`."""

from typing import Any

import numpy as np
from astropy.table import Table

from ..biases import false_alarms
from ..biases.bootstrapping import INFLATION
from ..biases.selection import SelectionFunction, SelectionInput
from ..biases.selection_file import FORMAT_KEY
from ..comparison.wording import Listing
from ..errors import InputError
from ..figures import _repeats, _selection
from ..io.inputs import TableInput
from ..io.tables import read_table, table_label
from . import page
from .page import Section

THRESHOLDS = (16, 20, 25, 30, 35, 43, 50)
# A source is firm if this fraction of the resamples finds it.
FIRM = 0.95


def own_run(source: Any) -> tuple[Table, dict[str, Any]] | None:
    """If this is no catalogue but the output of `inject` or `null`: its table, and itself as that option."""
    if isinstance(source, SelectionFunction):
        return source.trials, {"selection": source}
    try:
        table = read_table(source)
    except InputError:
        return None
    if table.meta.get("COMMAND") == "null" and false_alarms.FORMAT_KEY in table.meta:
        return table, {"null": table}
    if table.meta.get("COMMAND") != "inject":
        return None
    if FORMAT_KEY not in table.meta and getattr(source, "selection", None) is None:
        label = table_label(source)
        raise InputError(f"{label}: holds only the trials; report on the file from `inject --selection`")
    function = _selection.open_selection(source)
    return function.trials, {"selection": function}


def sections(
    table: Table,
    selection: SelectionInput | None = None,
    bootstrap: TableInput | None = None,
    null: TableInput | None = None,
) -> list[Section]:
    """One section for each run that was given. `table` is the catalogue, which may be a bootstrap's."""
    if bootstrap is None and table.meta.get("COMMAND") == "bootstrap":
        bootstrap = table
    made = [] if selection is None else [_on_selection(_selection.open_selection(selection))]
    made += [] if bootstrap is None else [_on_bootstrap(_repeats.open_bootstrap(bootstrap))]
    return made + ([] if null is None else [_on_null(false_alarms.read_counts(null), table)])


def _on_selection(function: SelectionFunction) -> Section:
    trials, typical, bias = function.trials, function.typical, function.bias()
    limits = function.sensitivity(trials["ra"], trials["dec"], **typical).value
    unit = "photons/cm²/s" if function.has_flux else "photons"
    kind = f"index {typical['index']:g}"
    if function.is_variable:
        kind += f", duty cycle {typical['duty']:g}, flares of {typical['flare_length'] / 86400:.2g} d"
    numbers = [
        (
            "Injected",
            f"{len(trials):,}",
            f"{trials['found'].sum():,} found, in {trials.meta['ROUNDS']:,} rounds",
        )
    ]
    for low, high, _, name in _selection.LATITUDES:
        if (rows := (np.abs(trials["glat"]) >= low) & (np.abs(trials["glat"]) <= high)).any():
            numbers.append((f"Half found at {name}", f"{np.median(limits[rows]):.3g}", f"{unit}; {kind}"))
    formats = {
        "over_threshold": ".2f",
        "found": ",d",
        "flux_ratio": ".2f",
        "index_bias": "+.2f",
        "within_r95": ".0%",
    }
    headings = ["Brightness / threshold", "Found", "Recovered / true", "Index bias", "Within r95"]
    shown = {name: heading for name, heading in zip(formats, headings, strict=True) if name in bias.colnames}
    cells = [[format(row[name], formats[name]) for name in shown] for row in bias]
    blocks = [
        page.picture(
            _selection.sensitivity(function),
            f"The sensitivity, for {kind}. Real sources hide their surroundings.",
        ),
        page.picture(
            _selection.detection_curve(function), "The injected sources' verdicts, and the fit to them."
        ),
        page.picture(_selection.sky_coverage(function), "The sky over which a source of each flux is found."),
        page.picture(
            _selection.recovery(function),
            "What the search measured of the sources that it found. Below the threshold, only those that "
            "chance brightened are found.",
        ),
        page.listing(Listing("Medians of the found sources", list(shown.values()), cells)),
    ]
    return Section("selection", "Selection function", page.cards(numbers) + page.grid(blocks))


def _on_bootstrap(table: Table) -> Section:
    listed, meta = table[table["in_catalog"]], table.meta
    numbers = [
        ("Resamples", f"{meta['RESAMPLE']:,}", f"with {meta['MEANROWS']:,.0f} rows on average"),
        (
            "Firm sources",
            f"{(listed['share'] >= FIRM).sum():,}",
            f"of {len(listed):,}; found by {FIRM:.0%} of resamples",
        ),
        ("Enter from below", f"{len(table) - len(listed):,}", f"found by at least {meta['MINSHARE']:.0%}"),
    ]
    note = page.paragraph(
        INFLATION[0].upper() + INFLATION[1:].replace("`", "").replace("; share", ". The fraction") + "."
    )
    caption = "The resamples' verdicts and spreads. Sources below TS 1 are drawn at 1."
    return Section(
        "bootstrap", "Bootstrap", page.cards(numbers) + note + page.picture(_repeats.firmness(table), caption)
    )


def _on_null(counts: Table, catalog: Table) -> Section:
    is_catalog = catalog.meta.get("COMMAND") not in ("inject", "null") and "METHOD" in catalog.meta
    if is_catalog:
        false_alarms.check_same_search(counts.meta, catalog.meta, "--null")
    numbers = [
        (
            "Null skies",
            f"{counts.meta['SKIES']:,}",
            f"with {counts['peaks'][0]:,} peaks above TS {counts['min_ts'][0]:g}",
        )
    ]
    if is_catalog and (least := catalog.meta.get("MIN_TS", 0)) >= counts["min_ts"][0]:
        number, error = (
            float(false_alarms.expected(counts, name, least)) for name in ("n_false", "n_false_err")
        )
        numbers.append(("False sources", f"{number:.3g} ± {error:.2g}", f"expected above TS {least:g}"))
    if len(allowed := counts["min_ts"][counts["n_false"] <= 1]):
        numbers.append(("At most one false source", f"TS {allowed[0]:g}", "as the threshold"))
    cells = [
        [
            f"{row['min_ts']:g}",
            f"{row['n_false']:.3g} ± {row['n_false_err']:.2g}",
            f"{row['n_false_high']:.3g}",
            f"{row['peaks']:,}",
        ]
        for row in counts[np.isin(counts["min_ts"], THRESHOLDS)]
    ]
    note = page.paragraph(
        "From skies with the fitted background and no sources. The true number is higher, most of all near "
        "the Galactic plane, because clumps of gas that the fit misses make false sources too."
    )
    blocks = [
        page.picture(
            _repeats.false_sources(counts, catalog if is_catalog else None),
            "False sources against the threshold.",
        ),
        page.listing(
            Listing("Expected false sources", ["Threshold", "All", "At |b| > 10°", "Peaks seen"], cells)
        ),
    ]
    return Section("null", "False sources", page.cards(numbers) + note + page.grid(blocks))
