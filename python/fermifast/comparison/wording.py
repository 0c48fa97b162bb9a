"""A comparison's summary in words and rows of text, the same for the terminal and the report."""

from dataclasses import dataclass

from .summary import Record

NOTHING = "-"


@dataclass(frozen=True)
class Listing:
    """A small table of text."""

    title: str
    header: list[str]
    rows: list[list[str]]


def percent(record: Record, name: str) -> str:
    """A fraction and its error."""
    return (
        NOTHING if record[name] is None else f"{100 * record[name]:.1f} ± {100 * record[f'{name}_err']:.1f}%"
    )


def arcmin(degrees: float | None) -> str:
    """A small angle."""
    return NOTHING if degrees is None else f"{60 * degrees:.2f} arcmin"


def headlines(summary: Record) -> list[tuple[str, str, str]]:
    """The main numbers, as (name, value, remark)."""
    fit, radius = summary["rayleigh"], summary["radius"]
    within = f"within {radius:g} deg" if radius else "within 0.2 deg or the errors"
    return [
        ("Matched", f"{summary['matched']:,} of {summary['sources']:,}", f"one to one, {within}"),
        ("Purity", percent(summary, "purity"), f"about {summary['unassociated']:,.0f} unassociated"),
        (
            "Completeness",
            percent(summary, "completeness"),
            f"of {summary['reference_sources']:,} reference sources",
        ),
        ("Median separation", arcmin(summary["median_separation"]), "of the matches"),
        ("Position error", arcmin(fit["r68"]), f"68%, from the Rayleigh fit; 95%: {arcmin(fit['r95'])}"),
    ]


def listings(summary: Record, most_unmatched: int) -> list[Listing]:
    """The summary's tables; those with no rows are left out."""

    def scores(row: Record) -> list[str]:
        counts = [f"{row['sources']:,}", f"{row['matched']:,}", f"{row['unassociated']:,.0f}"]
        return [*counts, percent(row, "purity"), percent(row, "completeness")]

    header = ["sources", "matched", "unassociated", "purity", "completeness"]
    unmatched = summary["unmatched"]
    shown = unmatched[:most_unmatched]
    tables = [
        Listing(
            "By threshold",
            [summary["significance"] or "", *header],
            [[f">= {row['threshold']:g}", *scores(row)] for row in summary["by_threshold"]],
        ),
        Listing(
            "By Galactic latitude",
            ["|b| (deg)", *header],
            [[_span(row), *scores(row)] for row in summary["by_latitude"]],
        ),
        Listing(
            "By the reference's significance",
            [summary["reference_significance"] or "", "reference", "matched", "completeness"],
            [
                [
                    _span(row),
                    f"{row['reference_sources']:,}",
                    f"{row['matched']:,}",
                    percent(row, "completeness"),
                ]
                for row in summary["by_reference_significance"]
            ],
        ),
        Listing(
            "With no match"
            + (f": the first {len(shown)} of {len(unmatched):,}" if shown != unmatched else ""),
            ["name", "ra", "dec", "glat", summary["significance"] or "", "nearest", "separation (deg)"],
            [_unmatched_row(row) for row in shown],
        ),
    ]
    return [table for table in tables if table.rows]


def _span(row: Record) -> str:
    if row["from"] is None:
        return f"< {row['to']:g}"
    return f">= {row['from']:g}" if row["to"] is None else f"{row['from']:g} to {row['to']:g}"


def _unmatched_row(row: Record) -> list[str]:
    formats = {
        "name": "",
        "ra": ".3f",
        "dec": ".3f",
        "glat": ".1f",
        "significance": ".1f",
        "nearest_name": "",
    }
    formats["separation"] = ".2f"
    return [NOTHING if row[key] is None else format(row[key], spec) for key, spec in formats.items()]
