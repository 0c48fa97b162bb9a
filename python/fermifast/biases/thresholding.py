"""What `detect` does with `max_false` and `null`."""

import math
from typing import Any

from astropy.table import Table

from ..datasets.dataset import Dataset
from ..errors import InputError
from ..io.inputs import TableInput
from ..io.tables import table_label
from ..runtime import status
from ..search.methods import note_older_search
from . import false_alarms, null_skies

# Left to itself, `detect` searches skies enough to hold about so many false sources, within these limits.
WANTED_PEAKS, SKIES_RANGE = 10, (3, 20)


class FalseAlarms:
    """The null skies of one `detect`. Its options are checked, and any file is read, at once."""

    def __init__(self, null: TableInput | None, max_false: float | None, min_ts: float | None) -> None:
        if max_false is not None and min_ts is not None:
            raise InputError("give --min-ts or --max-false, not both")
        if max_false is not None and not 0 < max_false < math.inf:
            raise InputError(f"--max-false must be a number above 0, not {max_false}")
        self._max_false, self._label = max_false, table_label(null, "null")
        self._counts = None if null is None else false_alarms.read_counts(null)

    def threshold(self, dataset: Dataset, method: str, nside: int) -> float | None:
        """The threshold that `max_false` allows; None without it."""
        if self._counts is None:
            assert self._max_false is not None
            low, high = SKIES_RANGE
            skies = max(low, math.ceil(min(WANTED_PEAKS / self._max_false, high)))
            status(f"searching {skies} null skies for the threshold")
            where: dict[str, Any] = {"region": dataset.region, "no_edges": dataset.no_edges}
            self._counts = null_skies.null(
                dataset, method=method, nside=nside, skies=skies, **where, **dataset.inherited_options
            )
        meta = dataset.meta() | {"METHOD": method, "NSIDE": nside}
        false_alarms.check_same_search(self._counts.meta, meta, self._label)
        note_older_search(self._counts.meta, self._label, "its counts of false sources")
        if self._max_false is None:
            return None
        chosen = false_alarms.threshold_for(self._counts, self._max_false)
        status(f"threshold: TS {chosen:g}, for at most {self._max_false:g} false sources")
        return chosen

    def annotate(self, catalog: Table) -> Table:
        """The catalogue with each row's false-alarm probability."""
        assert self._counts is not None
        table = false_alarms.add_false_alarms(catalog, self._counts)
        table.meta |= {} if self._max_false is None else {"MAXFALSE": self._max_false}
        return table
