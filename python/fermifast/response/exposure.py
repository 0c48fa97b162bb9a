"""The exposure of a selection of photons, from whichever file the user has."""

from typing import Any, Protocol

from numpy.typing import ArrayLike

from ..io.atomic import PathLike
from ..io.ltcubes import read_ltcube
from ..io.spacecraft import read_spacecraft
from ..photons.dataset import Selection
from ..runtime import notice
from ..sky.frames import Floats
from .livetime import CubeExposure, SpacecraftExposure
from .loading import Response
from .mapped_exposure import MapExposure


class Exposure(Protocol):
    """cm² s for each direction, event type and energy. `SpacecraftExposure` also has a time axis."""

    @property
    def origin(self) -> str:
        """Where it comes from, in words."""

    @property
    def knows_types(self) -> bool:
        """False if it divides a total among the types as a survey would."""

    def at(self, ra: ArrayLike, dec: ArrayLike, energies: ArrayLike) -> Floats:
        """As (direction, type of the response, energy in MeV).

        Zero for the types that the selection leaves out, and NaN where a map does not reach.
        """


def load_exposure(
    selection: Selection,
    response: Response,
    *,
    spacecraft: Any = None,
    ltcube: PathLike | None = None,
    exposure: Any = None,
) -> Exposure | None:
    """The exposure from maps, else from a livetime cube, else from the spacecraft's history, else None.

    Parameters
    ----------
    spacecraft
        Files, or the `Pointing` that was read from them.
    exposure
        A map, or a list of maps for different event types. Each is a path, or a table from `exposure`.
    """
    if _given(exposure):
        if ltcube is not None:
            notice("--ltcube is not used, since --exposure is given")
        return MapExposure(
            list(exposure) if isinstance(exposure, list | tuple) else [exposure], selection, response
        )
    if ltcube is not None:
        return CubeExposure(read_ltcube(ltcube), selection, response.area)
    if _given(spacecraft):
        return SpacecraftExposure(read_spacecraft(spacecraft), selection, response.area)
    return None


def _given(value: Any) -> bool:
    return value is not None and not (isinstance(value, list | tuple) and not value)
