"""The positions that a command measures: from a list, or by name."""

import re
from collections.abc import Sequence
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
from ..sky.frames import Floats
from ..sky.names import source_names
from ..sky.region import Region

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

# Importing SkyCoord takes longer than a whole probe.
PositionInput: TypeAlias = Union[PathLike, Table, "SkyCoord", tuple[ArrayLike, ArrayLike]]
TargetInput: TypeAlias = str | Sequence[str]

# Two angles, in degrees or sexagesimal. No source's name has this form.
_POSITION = re.compile(r"\s*([-+]?[\d.][\d.:\shdmse+-]*),\s*([-+]?[\d.][\d.:\sdmse+-]*)")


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
            found[str(source_names(ra, dec)[0]), ra[0], dec[0]] = -1
            continue
        try:
            known = SkyModel.read("4fgl") if known is None else known
            for row in known.find(text):
                found[known[row].name, known[row].ra, known[row].dec] = -1 if start is None else row
                if known[row].name != text:
                    status(f"target:   {text!r} is {known[row].name!r}")
        except InputError as error:
            hint = ", or give --known" if known is None else ""
            raise InputError(f"--target {text}: {error}{hint}") from None
    table = Table(rows=list(found), names=("name", "ra", "dec"), units={"ra": "deg", "dec": "deg"})
    return Targets(table, np.array(list(found.values())))
