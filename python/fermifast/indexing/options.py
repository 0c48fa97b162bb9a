"""The options of every call that reads photons."""

from collections.abc import Mapping
from typing import Any, TypedDict

from ..io.atomic import PathLike

# FT1 files, folders, @lists, saved indexes, tables or dicts of arrays, a list of those, or an Index.
PhotonInput = Any


class PhotonOptions(TypedDict, total=False):
    """See `fermifast.Index`."""

    emin: Any
    emax: Any
    tmin: Any
    tmax: Any
    zmax: float | None
    evclass: int | str | None
    evtype: int | str | None
    coverage: Any
    spacecraft: Any
    data_quality: str | None
    phase: Any
    gti: Any
    irf: str | None
    caldb: PathLike | None
    psf_types: str | None
    containment: float | None


RESPONSE_OPTIONS = ("irf", "caldb", "psf_types", "containment")


def inherit(photons: PhotonInput, **given: Any) -> list[Any]:
    """The values of these options, with those that an `Index` was built with in place of None."""
    built = getattr(getattr(photons, "_indexed", None), "options", {})
    return [built.get(name) if value is None else value for name, value in given.items()]


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that were set: those that select photons, and those that choose the response."""
    for name in options:
        if name not in PhotonOptions.__annotations__:
            raise TypeError(f"unexpected keyword argument {name!r}")
    chosen = {name: value for name, value in options.items() if value is not None}
    return chosen, {name: chosen.pop(name) for name in RESPONSE_OPTIONS if name in chosen}
