"""The types of the public functions' arguments."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Protocol, TypeAlias

import numpy as np
from astropy.io.fits import HDUList
from astropy.table import Table
from astropy.time import Time
from astropy.units import Quantity
from numpy.typing import ArrayLike

from ..sky.region import Region
from .atomic import PathLike


class PhotonIndex(Protocol):
    """A `fermifast.Index`."""

    def __len__(self) -> int: ...

    def save(self, path: PathLike, *, overwrite: bool) -> None: ...


class Coordinates(Protocol):
    """A ``SkyCoord``, whose import takes longer than a whole probe."""

    def transform_to(self, frame: str) -> object: ...


TableInput: TypeAlias = PathLike | Table
# A catalogue, or any list of positions.
CatalogInput: TypeAlias = TableInput | Mapping[str, ArrayLike] | Coordinates
FilesInput: TypeAlias = PathLike | Sequence[PathLike]
RegionInput: TypeAlias = str | Region | None
# A path is an FT1 file, a folder, an @list, a saved index or a CSV table.
_Photons: TypeAlias = TableInput | HDUList | Mapping[str, ArrayLike] | np.ndarray | PhotonIndex
PhotonInput: TypeAlias = _Photons | Sequence[_Photons]

# Plain numbers are in MeV, degrees, seconds, and mission elapsed seconds. Text may have a unit.
EnergyInput: TypeAlias = float | str | Quantity
AngleInput: TypeAlias = float | str | Quantity
DurationInput: TypeAlias = float | str | timedelta | Quantity
TimeInput: TypeAlias = float | str | date | Time | Quantity

WindowInput: TypeAlias = DurationInput | Sequence[DurationInput]
# A table of starts and stops, or pairs of times.
IntervalsInput: TypeAlias = TableInput | Sequence[Sequence[TimeInput]] | np.ndarray | Time
PhaseInput: TypeAlias = str | ArrayLike
# One value; a list or "A,B,C"; or a range, as a tuple or "LOW:HIGH".
ValuesInput: TypeAlias = float | str | Quantity | Sequence[float | str | Quantity] | np.ndarray
