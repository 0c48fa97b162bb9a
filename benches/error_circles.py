"""How often the true position lies inside `r95`: ``python -m benches.error_circles``.

On real photons the truth is the counterpart that 4FGL-DR4 gives, whose own position is good to arcseconds.
"""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table, vstack

import fermifast
from fermifast.io.positions import read_positions
from fermifast.io.table_columns import has_flag
from fermifast.sky.frames import Floats
from fermifast.sky.neighbours import one_to_one

DATA = Path(os.environ.get("FERMIFAST_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
FIELDS = ("2fhl", "smc", "lmc", "lupus", "galactic-centre", "crab-3yr")
MATCH_RADIUS = 0.2  # deg
TS_EDGES = (25, 50, 100, 300, 1000, np.inf)


def counterparts(data: Path) -> tuple[Floats, Floats]:
    """RA and Dec of the counterparts of 4FGL-DR4."""
    table = Table.read(data / "catalogs" / "4fgl-dr4.fit.gz", hdu=1, unit_parse_strict="silent")
    ra, dec = (np.ma.filled(table[f"{name}_Counterpart"], np.nan).astype(float) for name in ("RA", "DEC"))
    is_given = np.isfinite(ra) & ((ra != 0) | (dec != 0))
    return np.asarray(ra[is_given]), np.asarray(dec[is_given])


def offsets(rows: Table, ra: Floats, dec: Floats) -> Table:
    """The point sources that have a true position nearby, with the distance to it as ``offset``."""
    rows = rows[~has_flag(rows, "extended") & np.isfinite(rows["r95"])]
    partner, distance = one_to_one(rows["ra"], rows["dec"], ra, dec, lambda _: MATCH_RADIUS)
    rows["offset"] = distance
    return Table(rows[partner >= 0]["ts", "r95", "offset"], meta={})


def real_catalogue(data: Path, field: str, **options: Any) -> Table:
    """The catalogue of one folder of real photons."""
    photons = sorted((data / "photons" / field).glob("ft1*.fits.gz"))
    return fermifast.detect(photons, caldb=data / "caldb", diffuse="none", quiet=True, **options)


def line(label: str, rows: Table) -> str:
    """The fraction inside, over all and by TS, and the median offset over r95: 0.48 for a Gaussian."""
    ratio = np.asarray(rows["offset"] / rows["r95"])
    groups = [ratio, *(ratio[np.digitize(rows["ts"], TS_EDGES) == k] for k in range(1, len(TS_EDGES)))]
    cells = [f"{np.mean(one < 1):.1%} of {len(one):,}" if len(one) else "" for one in groups]
    return f"| {label} | {' | '.join(cells)} | {np.median(ratio):.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of real photons and catalogues")
    parser.add_argument("--known", action="store_true", help="start each search from 4FGL-DR4")
    parser.add_argument(
        "--simulated",
        nargs=2,
        action="append",
        metavar=("CATALOG", "TRUTH"),
        help="score this catalogue of a simulated sky, in place of the real photons; may be repeated",
    )
    given = parser.parse_args()
    if given.simulated:
        found = {}
        for catalog, truth in given.simulated:
            true = read_positions(truth)
            found[Path(catalog).name] = offsets(read_positions(catalog), true["ra"].value, true["dec"].value)
    else:
        catalogs, true_places = given.data / "catalogs", counterparts(given.data)
        start = {"known": catalogs / "4fgl-dr4.fit.gz", "templates": catalogs / "4fgl-dr4-templates"}
        found = {
            field: offsets(real_catalogue(given.data, field, **(start if given.known else {})), *true_places)
            for field in FIELDS
        }
    print(f"| Sky | Inside `r95` | {' | '.join(f'TS from {ts}' for ts in TS_EDGES[:-1])} | Median offset |")
    print("|---" * (len(TS_EDGES) + 2) + "|")
    for label, rows in (found | {"All": vstack(list(found.values()))}).items():
        print(line(label, rows))


if __name__ == "__main__":
    main()
