"""The known source nearest to each new one."""

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..datasets.dataset import Dataset
from ..io.table_columns import has_flag
from ..sky.neighbours import nearest, take
from .columns import column


def add_nearest_known(table: Table, dataset: Dataset) -> None:
    """Add the columns, if the run started from known sources. Only the rows flagged ``new`` fill them.

    The whole catalogue counts: its sources beyond the field, and those that the photons do not show.
    """
    start = dataset.start
    if start is None:
        return
    # A saved model remembers which of its sources its own catalogue lacked.
    remembers = dataset.start_origin == "model" and "KNOWN" in start.meta
    known = [source for source in start if not (remembers and source.is_new)]
    rows, distances = nearest(table["ra"], table["dec"], [s.ra for s in known], [s.dec for s in known])
    rows = np.where(has_flag(table, "new"), rows[:, 0], -1)
    names = np.array([source.name for source in known], str)
    table["nearest_known"] = column(take(names, rows), "For a new source, the nearest known one")
    table["known_separation"] = column(
        np.where(rows < 0, np.nan, distances[:, 0]), "Distance to that source's centre", u.deg
    )


def add_associations(table: Table, dataset: Dataset) -> None:
    """Give each row the first association of its target, by ``source``, if any target has one."""
    assert dataset.targets is not None
    start, rows = dataset.start, dataset.targets.rows.tolist()
    names = ["".join(start[row].aliases[:1]) if start and row >= 0 else "" for row in rows]
    if any(names):
        table["association"] = column(np.array(names)[table["source"]], "The known source's counterpart")
