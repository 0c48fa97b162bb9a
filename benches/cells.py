"""How much cells change a fit: the same known sources, fitted to the cells and to single photons.

    python -m benches.cells --folder DIR

The fields are those that ``benches.accuracy`` simulates in DIR. The single photons take some minutes.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from astropy.table import Table

from fermifast.datasets.dataset import Dataset
from fermifast.datasets.opening import open_dataset
from fermifast.runtime import running
from fermifast.search.deep import Fit
from fermifast.search.deep_table import deep_table
from fermifast.search.known import Freedom, listed_by_fit

# The sky that is used of each field.
FIELDS = {"mrk421": None, "cygnus": "circle(305,40,5)"}
# A TS may differ by this fraction or by 1, and a flux by so many of its errors.
TS_LIMIT, FLUX_LIMIT = 0.03, 0.3


def fitted(dataset: Dataset, on_cells: bool) -> Table:
    """The known sources' rows, with the number of points and the fit's CPU seconds in the header."""
    fit = Fit.empty(dataset, on_cells, Freedom(None))
    assert fit.known is not None
    start, numbers = time.process_time(), listed_by_fit(fit.known, dataset, Freedom(None))
    fit.fit_known()
    values = fit.probe(fit.known.ra[numbers], fit.known.dec[numbers], known=numbers).arrays()
    table = deep_table(fit, values, with_limits=True, as_sources=True)
    table.meta = {"points": len(fit.sky.trees[0]["cell"]), "seconds": time.process_time() - start}
    return table


def report(name: str, singles: Table, cells: Table) -> None:
    ts = np.array(abs(cells["ts"] - singles["ts"]) / np.maximum(TS_LIMIT * singles["ts"], 1))
    flux = np.array(abs(cells["flux"] - singles["flux"]) / singles["flux_err"])
    ts, flux = ts[np.isfinite(flux)], flux[np.isfinite(flux)]
    for label, table in (("photons", singles), ("cells", cells)):
        print(f"{name}: {table.meta['points']:,} {label}, fitted in {table.meta['seconds']:.1f} CPU s")
    print(
        f"  ts:   {(ts <= 1).sum()} of {len(ts)} within {TS_LIMIT:.0%} or 1; at worst {ts.max():.2f} of that"
    )
    print(f"  flux: {(flux <= FLUX_LIMIT).sum()} within {FLUX_LIMIT} errors; at worst {flux.max():.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("fields", nargs="*", default=list(FIELDS), help=f"among {', '.join(FIELDS)}")
    parser.add_argument("--folder", type=Path, required=True)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--no-diffuse", action="store_true", help="estimate the background from the photons")
    given = parser.parse_args()
    for name in given.fields:
        sky = given.folder / f"{name}-{given.seed}"
        options = {
            "coverage": FIELDS[name],
            "exposure": sky / "exposure.fits",
            "caldb": given.data / "caldb",
            "known": sky / "old.fits",
            "templates": given.data / "catalogs" / "4fgl-dr4-templates",
        }
        if not given.no_diffuse:
            options["diffuse"] = sky / "dust.fits"
            options["isotropic"] = given.data / "diffuse" / "iso_P8R3_SOURCE_V3_v1.txt"
        with running(quiet=True):
            dataset = open_dataset(sky / "photons.fits", options)
            report(name, fitted(dataset, False), fitted(dataset, True))


if __name__ == "__main__":
    main()
