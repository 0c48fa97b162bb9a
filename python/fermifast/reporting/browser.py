"""The data behind the page's table of sources and its close-ups, which the browser draws."""

import math
from typing import Any

import numpy as np
from astropy.table import Column
from matplotlib import colormaps

from ..comparison.sources import Sources
from ..figures import _cutouts
from ..figures._style import SKY_COLOURS
from ..io.positions import name_column
from ..io.table_columns import has_flag
from ..runtime import progress
from ..sky.neighbours import nearest
from .plots import encoded, plot_data
from .subject import Subject
from .words import FLAGS

CUTOUT_BYTES = 5_500_000  # for all close-ups together, so that 5,000 sources make a page under 15 MB
MOST_CUTOUTS = 5000
MOST_PHOTONS = 2000
MOST_MAP_SIZE = 64
MOST_CELLS = 250_000  # beyond this, only the table's own columns are embedded
NEIGHBOURS = 12

# The columns of the table, where the catalogue has them; a close-up lists the others too.
SHOWN = (
    *(
        "ra",
        "dec",
        "glon",
        "glat",
        "r95",
        "ts",
        "sigma",
        "n_photons",
        "n_source",
        "index",
        "flux",
        "mjd_start",
    ),
    *(
        "mjd_stop",
        "p_global",
        "steady_name",
        "bands",
        "flags",
        "nearest_known",
        "known_separation",
        "match_name",
        "match_class",
        "match_association",
        "separation",
    ),
)
_DECIMALS = {
    "ra": 3,
    "dec": 3,
    "glon": 2,
    "glat": 2,
    "r95": 3,
    "ts": 1,
    "sigma": 1,
    "n_source": 1,
    "index": 2,
}
_DECIMALS |= {
    "separation": 3,
    "known_separation": 2,
    "match_probability": 3,
    "mjd_start": 3,
    "mjd_stop": 3,
    "tstart": 0,
    "tstop": 0,
}
_PHOTON = np.dtype([("east", "<i2"), ("north", "<i2"), ("energy", "u1")])
LOG_ENERGY_RANGE = (1.0, 7.0)  # log10 of MeV, over the 256 steps of a photon's energy


def browser_data(subject: Subject) -> dict[str, Any]:
    """Everything that table.js, close_up.js and plots.js read."""
    sources, table = subject.sources, subject.table
    own_name = name_column(sources.table)
    others = [
        name for name in table.colnames if name not in (*SHOWN, own_name, "name") and table[name].ndim == 1
    ]
    shown = [name for name in SHOWN if name in table.colnames and table[name].ndim == 1]
    if not has_flag(table, "new").any():
        shown = [name for name in shown if name not in ("nearest_known", "known_separation")]
    if "ts" not in shown:  # not one of ours: its own first columns say more than ours would
        shown, others = shown + others[:6], others[6:]
    others = others[: max(MOST_CELLS // max(len(table), 1) - len(shown), 0)]
    half_widths = _cutouts.half_widths(sources)
    # The new sources, and then the most significant, are the first to get room for pictures.
    ranked = np.lexsort((-sources.significance, ~has_flag(sources.table, "new"))).tolist()
    return {
        "columns": [
            _column(Column(sources.names, "name"), True),
            *_associations(subject),
            *(_column(table[name], name in shown) for name in (*shown, *others)),
        ],
        "order": np.argsort(~has_flag(table, "new"), kind="stable").tolist(),
        "ra": _rounded(sources.ra),
        "dec": _rounded(sources.dec),
        "halfWidth": _rounded(half_widths),
        "ellipse": [_rounded(values) for values in _cutouts.ellipses(sources).T],
        "reference": _nearby(subject.pairing.reference, sources, half_widths) if subject.pairing else None,
        "colours": encoded(colormaps[SKY_COLOURS](np.arange(256), bytes=True)[:, :3]),
        "logEnergyRange": LOG_ENERGY_RANGE,
        "flags": FLAGS,
        "plots": plot_data(subject, ranked),
        **_pictures(subject, half_widths, ranked[:MOST_CUTOUTS]),
    }


def _associations(subject: Subject) -> list[dict[str, Any]]:
    """The known sources' first association for the table, and all of them for the search."""
    if subject.known is None or not any(subject.aliases):
        return []
    columns = [
        (Column([(*names, "")[0] for names in subject.aliases], "association"), True),
        (Column(["; ".join(names) for names in subject.aliases], "aliases"), False),
    ]
    return [_column(*pair) for pair in columns if pair[0].name not in subject.table.colnames]


def _rounded(values: np.ndarray, spec: str = ".5f") -> list[float | None]:
    return [float(format(v, spec)) if v is not None and math.isfinite(v) else None for v in values.tolist()]


def _column(column: Column, shown: bool) -> dict[str, Any]:
    kind, decimals = column.dtype.kind, _DECIMALS.get(column.name)
    values: list[Any]
    if kind == "f":
        values = _rounded(column, ".6g" if decimals is None else f".{decimals + 2}f")
    elif kind in "iu" and not (abs(np.ma.filled(column.data, 0).astype(float)) > 2**53).any():
        values, decimals = column.tolist(), 0
    else:
        kind, values = "U", ["" if cell is None else str(cell) for cell in column.tolist()]
    return {
        "name": column.name,
        "unit": "" if column.unit is None else column.unit.to_string("unicode").replace("°", "deg"),
        "about": column.description or "",
        "numeric": kind != "U",
        "decimals": decimals,
        "shown": shown,
        "values": values,
    }


def _nearby(reference: Sources, sources: Sources, half_widths: np.ndarray) -> dict[str, Any]:
    """The reference sources that some close-up shows."""
    rows, distances = nearest(sources.ra, sources.dec, reference.ra, reference.dec, NEIGHBOURS)
    rows = np.unique(rows[distances < np.sqrt(2) * half_widths[:, None]])
    return {
        "names": reference.names[rows].tolist(),
        "ra": _rounded(reference.ra[rows]),
        "dec": _rounded(reference.dec[rows]),
    }


def _pictures(subject: Subject, half_widths: np.ndarray, rows: list[int]) -> dict[str, Any]:
    """The photons, or else the TS map, around these rows."""
    if subject.photons is None and subject.ts_map is None:
        return {"kind": None, "pictures": {}}
    sources, pictures = subject.sources, {}
    allowance = CUTOUT_BYTES // max(len(rows), 1)
    with progress("close-ups", len(rows)) as bar:
        for row in rows:
            view = sources.ra[row], sources.dec[row], half_widths[row]
            if subject.photons is not None:
                most = min(allowance // _PHOTON.itemsize, MOST_PHOTONS)
                pictures[row] = _pack_photons(
                    *_cutouts.photon_cutout(subject.photons, *view, most), half_widths[row]
                )
            elif subject.ts_map is not None:
                pictures[row] = _pack_map(
                    _cutouts.map_cutout(subject.ts_map, *view, min(math.isqrt(allowance), MOST_MAP_SIZE))
                )
            bar.update()
    return {"kind": "map" if subject.photons is None else "photons", "pictures": pictures}


def _pack_photons(rows: np.ndarray, total: int, half_width: float) -> tuple[str, float]:
    packed = np.empty(len(rows), _PHOTON)
    packed["east"], packed["north"] = np.round(32767 * rows[:, :2].T / half_width)
    packed["energy"] = np.round(np.interp(np.log10(rows[:, 2]), LOG_ENERGY_RANGE, (0, 255)))
    return encoded(packed), total


def _pack_map(heights: np.ndarray) -> tuple[str, float]:
    heights = np.nan_to_num(heights, posinf=0)
    top = max(float(heights.max()), 1.0)
    return encoded(np.round(255 * heights / top).astype(np.uint8)), round(top, 2)
