"""Choosing and loading the response that goes with a selection of photons."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.cache import cache_folder
from ..io.caldb import find_tables, read_dispersion, read_response, response_names
from ..io.event_classes import ALL_TYPES, FRONT_BACK, PSF_TYPES, TYPE_BITS, partition_of, plain_types
from ..photons.dataset import Selection
from ..runtime import notice
from ..sky.frames import Floats
from .area import EffectiveArea, area_from_cells
from .builtin import builtin_dispersion, builtin_names, builtin_response
from .dispersion import Dispersion, dispersion_from_cells
from .names import CURRENT_VERSION, ResponseName, parse_name
from .psf import PsfTable, psf_from_cells

BUILT_IN = "built-in"
PARTITIONS = {"fb": ("FRONT", "BACK"), "psf": ("PSF0", "PSF1", "PSF2", "PSF3")}


@dataclass(frozen=True)
class Response:
    """A PSF, an effective area and an energy dispersion.

    Attributes
    ----------
    name, origin
        The response that is used, and its CALDB folder or ``built-in``.
    types, type_bits
        The event types in the order of the tables, and the bit of each in ``EVENT_TYPE``.
    is_exact
        False if this is only the nearest response to the photons' own, or their Pass or class is assumed.
    """

    name: str
    origin: str
    types: tuple[str, ...]
    type_bits: tuple[int, ...]
    psf: PsfTable
    area: EffectiveArea
    is_exact: bool = True

    @cached_property
    def dispersion(self) -> Dispersion | None:
        """From the CALDB if it has the tables, or else built in; None before Pass 8. Read on first use."""
        if not self.name.startswith("P8"):
            return None
        tables = None if self.origin == BUILT_IN else find_tables(self.origin)
        if tables is not None and (cells := read_dispersion(tables, self.name, self.types)):
            return dispersion_from_cells(cells, self.area)
        return builtin_dispersion(nearest_builtin(self.name, self.types), self.types)

    def __getstate__(self) -> dict[str, object]:
        # The machine that unpickles a response may not have its CALDB.
        return self.__dict__ if self.origin == BUILT_IN else self.__dict__ | {"dispersion": self.dispersion}


@dataclass(frozen=True)
class _Candidate:
    name: ResponseName
    origin: str
    tables: Path | None


def load_response(
    selection: Selection,
    *,
    irf: str | None = None,
    caldb: PathLike | None = None,
    psf_types: str | None = "fb",
) -> Response:
    """The response that the photons imply, or the nearest one at hand, with a notice.

    Parameters
    ----------
    irf
        A name such as ``P8R3_SOURCE_V3``, in place of the one that `selection` implies.
    caldb
        A folder that is searched before ``$CALDB`` and the download cache; or ``built-in``, to search none.
    psf_types
        ``fb`` or ``psf``. A selection of some event types needs the response of those types, whatever is
        asked: see `Response.types` for what was loaded.
    """
    wanted, is_known = _wanted(selection, irf)
    partition = _partition(selection, wanted, psf_types or "fb")
    types = PARTITIONS[partition]
    chosen = _nearest(wanted, _candidates(caldb, types), selection)
    name, kept = str(chosen.name), kept_fractions(selection.event_types, types)
    if chosen.tables is None:
        cells, area = builtin_response(name, types, kept)
    else:
        cells, areas = read_response(chosen.tables, name, types)
        area = area_from_cells(areas, kept)
    bits = tuple(TYPE_BITS[kind] for kind in types)
    # A fraction of a type stands for a cut on another partition.
    is_exact = is_known and chosen.name == wanted and not (kept % 1).any()
    return Response(name, chosen.origin, types, bits, psf_from_cells(cells, area), area, is_exact)


def nearest_builtin(name: str, types: tuple[str, ...]) -> str:
    """The built-in response with these event types that is most like the named one."""
    wanted = parse_name(name)
    assert wanted is not None
    return str(min((one.name for one in _candidates(BUILT_IN, types)), key=wanted.distance))


def type_cut(mask: int) -> int:
    """The types that a mask keeps, or 0 if it keeps every photon."""
    return 0 if plain_types(mask) == ALL_TYPES else mask


def kept_fractions(mask: int, types: tuple[str, ...]) -> Floats:
    """The fraction of each type's photons that a mask of event types keeps."""
    cut = type_cut(mask)
    kept = np.array([float(not cut or bool(cut & TYPE_BITS[kind])) for kind in types])
    if kept.any():
        return kept
    # The cut is on another partition, whose parts hold about equal numbers of photons.
    fraction = cut.bit_count() / (partition_of(cut) or cut).bit_count()
    notice(
        f"the response is not split by event type {mask}: its area is taken as {fraction:.0%} of the whole; "
        "fluxes may be wrong by about 5% in a long survey, and by tens of percent in a few days"
    )
    return np.full(len(types), fraction)


def _wanted(selection: Selection, irf: str | None) -> tuple[ResponseName, bool]:
    """The response to look for, and whether it is known to be the photons' own."""
    release, kind = selection.pass_version, selection.event_class
    # "CALDB" is how the Fermitools ask for the response that the header implies.
    if irf is not None and str(irf).strip().upper() != "CALDB":
        named = parse_name(str(irf))
        if named is None:
            raise InputError(f"--irf {irf}: is not the name of a LAT response, such as P8R3_SOURCE_V3")
        if release not in (None, named.pass_version) or kind not in (None, named.event_class):
            photons = " ".join(filter(None, (release, kind)))
            own = replace(
                named,
                pass_version=release if release in CURRENT_VERSION else named.pass_version,
                event_class=kind or named.event_class,
            )
            doubt = _doubt(own, named, selection)
            notice(f"--irf {named} is not the response of these photons, which are {photons}; {doubt}")
            return named, False
        return named, True
    is_known = release in CURRENT_VERSION and kind is not None
    if release not in CURRENT_VERSION:
        notice(
            "the photons do not state their Pass: assuming P8R3; use --irf to choose, "
            "or fluxes of Pass 7 photons will be about 30% low"
        )
        release = "P8R3"
    if kind is None:
        notice(
            "the photons do not state their event class: assuming SOURCE; use --evclass or --irf to choose, "
            "or fluxes may be wrong by up to a factor of 2"
        )
    return ResponseName(str(release), kind or "SOURCE", CURRENT_VERSION[str(release)]), is_known


def _partition(selection: Selection, wanted: ResponseName, asked: str) -> str:
    if asked not in PARTITIONS:
        raise InputError(f"--psf-types must be fb or psf, not {asked}")
    cut = type_cut(selection.event_types)
    if not (selection.has_psf_types and wanted.generation == 8):
        if asked == "psf":
            notice(f"PSF types need Pass 8 photons that carry them: using front and back of {wanted}")
        return "fb"
    if asked == "psf" and cut & FRONT_BACK:
        notice("the photons are selected by conversion type: using the front or back response")
        return "fb"
    if asked == "fb" and cut & PSF_TYPES and not cut & FRONT_BACK:
        notice("the photons are selected by PSF type: using the response of those types")
        return "psf"
    return asked


def _candidates(caldb: PathLike | None, types: tuple[str, ...]) -> list[_Candidate]:
    """Every response at hand, in the order of preference among equals."""
    folders: list[PathLike] = []
    if caldb != BUILT_IN:
        if caldb is not None and find_tables(caldb) is None:
            cause = "has no data/glast/lat/bcf with psf and ea" if Path(caldb).is_dir() else "is not a folder"
            raise InputError(f"--caldb {caldb}: {cause}")
        # $CALDB often serves other missions alone, so one without the LAT is passed over.
        folders = [folder for folder in (caldb, os.environ.get("CALDB"), cache_folder() / "caldb") if folder]
    found: list[tuple[str, str, Path | None]] = []
    for folder in folders:
        if tables := find_tables(folder):
            origin = str(Path(folder).expanduser().absolute())
            found += [(name, origin, tables) for name in response_names(tables, types)]
    found += [(name, BUILT_IN, None) for name in builtin_names(types)]
    # Pass 6 tabulates its PSF in another form, and is left out.
    return [
        _Candidate(name, origin, tables)
        for text, origin, tables in found
        if (name := parse_name(text)) and str(name) == text and name.generation > 6
    ]


def _doubt(own: ResponseName, used: ResponseName, selection: Selection) -> str:
    """How wrong a flux may be if photons of the response `own` are given the response `used`."""
    error = own.flux_error(used, by_psf_type=bool(type_cut(selection.event_types) & PSF_TYPES))
    amount = "tens of percent" if error is None else f"about {error:.0%}"
    return f"fluxes may be wrong by {amount}"


def _nearest(wanted: ResponseName, candidates: list[_Candidate], selection: Selection) -> _Candidate:
    chosen = min(
        candidates,
        key=lambda one: (
            *wanted.distance(one.name),
            one.tables is None,
            abs(one.name.version - wanted.version),
        ),
    )
    if chosen.name != wanted:
        missing = "Pass 6 response" if wanted.generation == 6 else str(wanted)
        source = "the built-in " if chosen.tables is None else ""
        doubt = _doubt(wanted, chosen.name, selection)
        notice(f"no {missing} is at hand: using the nearest, {source}{chosen.name}; {doubt}")
    return chosen
