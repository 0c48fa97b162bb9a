"""The positions that a command measures: from a list, or by name."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.positions import name_column, read_positions
from ..model.sky_model import SkyModel
from ..runtime import notice, status
from ..sky.frames import Floats, separation
from ..sky.names import source_names
from ..sky.region import Region
from .options import DatasetOptions

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

# Importing SkyCoord takes longer than a whole probe.
PositionInput: TypeAlias = Union[PathLike, Table, "SkyCoord", tuple[ArrayLike, ArrayLike]]
TargetInput: TypeAlias = str | Sequence[str]

# A position within so many degrees of a known source stands for it.
SAME_SOURCE = 0.1
# Two angles, in degrees or sexagesimal; a space will do between plain ones. No name has this form.
_POSITION = re.compile(
    r"\s*([-+]?[\d.][\d.:\shdmse+-]*(?=,)|[\d.:]+(?=\s+[-+]?[\d.:]+\s*$)),?\s*([-+]?[\d.][\d.:\sdmse+-]*)"
)


@dataclass(frozen=True)
class Targets:
    """Positions in the user's order.

    Attributes
    ----------
    table
        ``ra`` and ``dec``, with the user's own columns.
    rows
        For each position, the row of the dataset's `start` that its name chose, or −1.
    """

    table: Table
    rows: np.ndarray

    @property
    def places(self) -> tuple[Floats, Floats]:
        """RA and Dec, as the core takes them."""
        return np.ascontiguousarray(self.table["ra"], float), np.ascontiguousarray(self.table["dec"], float)

    @property
    def names(self) -> np.ndarray:
        """The given names, or else names from the positions."""
        given = np.ma.filled(self.table["name"].astype(str), "") if "name" in self.table.colnames else ""
        return np.where(np.asarray(given) == "", source_names(*self.places), given)

    def check_covered(self, coverage: Region) -> None:
        """Refuse positions that all lie outside the photons, and say so if some do."""
        outside, count = np.count_nonzero(~coverage.contains(*self.places)), len(self.table)
        if outside == count:
            raise InputError(f"every position lies outside the photons, which cover {coverage}")
        if outside:
            notice(f"{outside:,} of {count:,} positions lie outside the photons' {coverage}, and are flagged")


def check_wanted(positions: PositionInput | None, target: TargetInput | None) -> None:
    """Refuse a call that measures positions and was given none."""
    if positions is None and target is None:
        raise InputError("give --positions, or --target with a name or RA,DEC")


def has_names(target: TargetInput | None) -> bool:
    """Whether any target needs a catalogue."""
    return any(isinstance(text, str) and not _POSITION.fullmatch(text) for text in _each(target))


def with_catalogue(options: DatasetOptions, target: TargetInput | None) -> DatasetOptions:
    """A name that no given catalogue or model could hold makes the fetched 4FGL the known sources."""
    is_given = options.get("known") is not None or options.get("model") is not None
    return options if is_given or not has_names(target) else options | {"known": "4fgl"}


def _each(target: TargetInput | None) -> list[object]:
    return list(target) if isinstance(target, list | tuple | np.ndarray) else [target]


def read_targets(
    positions: PositionInput | None, target: TargetInput | None, start: SkyModel | None
) -> Targets | None:
    """From either option. Names are those of `start`, or without one of the fetched catalogue."""
    if target is not None:
        if positions is not None:
            raise InputError("give --positions or --target, not both")
        return _by_name(target, start)
    if positions is None:
        return None
    table = read_positions(positions)
    if not len(table):
        raise InputError(f"{positions if isinstance(positions, str) else 'the positions'}: holds no position")
    if "name" not in table.colnames and (label := name_column(table)):
        table["name"] = table[label]
    return Targets(table, np.full(len(table), -1))


def _by_name(target: TargetInput, start: SkyModel | None) -> Targets:
    texts = _each(target)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(f"--target must be a name or RA,DEC as text, or a list of those, not {target!r:.60}")
    # A source that two names choose is measured once.
    found: dict[tuple[str, float, float], int] = {}
    known = start
    for text in map(str, texts):
        if angles := _POSITION.fullmatch(text):
            place = read_positions(([angles[1].strip()], [angles[2].strip()]), what=f"--target {text}")
            ra, dec = np.asarray(place["ra"], float), np.asarray(place["dec"], float)
            name, row = _at(text, ra, dec, start)
            found[name, ra[0], dec[0]] = row
            continue
        try:
            known = SkyModel.read("4fgl") if known is None else known
            for row in _find(text, known):
                found[known[row].name, known[row].ra, known[row].dec] = -1 if start is None else row
                if known[row].name != text:
                    status(f"target:   {text!r} is {known[row].name!r}")
        except InputError as error:
            hint = ", or give --known" if known is None else ""
            raise InputError(f"--target {text}: {error}{hint}") from None
    first = {row: key for key, row in reversed(found.items())}
    found = {key: row for key, row in found.items() if row < 0 or first[row] == key}
    table = Table(rows=list(found), names=("name", "ra", "dec"), units={"ra": "deg", "dec": "deg"})
    return Targets(table, np.array(list(found.values())))


def _at(text: str, ra: Floats, dec: Floats, start: SkyModel | None) -> tuple[str, int]:
    """The name and row of the one compact source of `start` at a position; or else a name from it, and −1."""
    places = np.array([(s.ra, s.dec, s.shape.size) for s in start or ()]).reshape(-1, 3).T
    gap = separation(ra, dec, *places[:2])
    rows = np.flatnonzero(gap < SAME_SOURCE)
    if start is None or len(rows) != 1 or places[2, rows[0]] >= SAME_SOURCE:
        return str(source_names(ra, dec)[0]), -1
    notice(f"{text}: is taken for {start[int(rows[0])].name}, {gap[rows[0]]:.3f} deg away")
    return start[int(rows[0])].name, int(rows[0])


def _find(text: str, known: SkyModel) -> list[int]:
    """Our tables keep the names of known sources but not their associations, which the fetched 4FGL has."""
    if text not in known:
        with suppress(InputError):
            fetched = SkyModel.read("4fgl")
            return [row for number in fetched.find(text) for row in known.find(fetched[number].name)]
    return known.find(text)
