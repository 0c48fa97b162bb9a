"""Which isotropic spectrum applies to which event type.

The spectra include the cosmic rays that pass for photons, so each Pass, class and type has its own. Only a
file's name says which it is for.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.event_classes import ALL_TYPES, FRONT_BACK, TYPE_BITS, partition_of, plain_types, type_names
from ..io.isotropic import read_isotropic
from ..io.tables import table_label
from ..photons.dataset import Selection
from ..runtime import notice
from ..sky.frames import Floats
from .builtin import builtin_response
from .loading import PARTITIONS, Response, nearest_builtin, type_cut
from .names import ResponseName, parse_name

IsotropicFiles: TypeAlias = PathLike | Table | Sequence[PathLike | Table]
# The LAT team's names for the files, and the response that each stands for.
_NAMES = (
    (r"ISO_(P\w+?_V\d+)", r"\1"),
    (r"ISO_(SOURCE|CLEAN)(_FRONT|_BACK)?_V05", r"P7REP_\1"),
    (r"ISO_P7V6(SOURCE|CLEAN)", r"P7\1"),
    (r"ISOTROPIC_IEM(_FRONT|_BACK)?_V02", "P6_V3_DIFFUSE"),
)


@dataclass(frozen=True)
class IsotropicSpectrum:
    """One file: photons/cm²/s/sr/MeV at `energies`, for the event type with this `bit`, or 0 for all."""

    label: str
    bit: int
    energies: Floats
    intensity: Floats


def load_isotropic(
    files: IsotropicFiles, selection: Selection, response: Response
) -> list[IsotropicSpectrum]:
    """The spectra that apply to these photons, with a notice where they are meant for others."""
    sources = list(files) if isinstance(files, list | tuple) else [files]
    labels = [table_label(source, "the isotropic spectrum") for source in sources]
    tables = [read_isotropic(source) for source in sources]
    bits, cut = _type_bits(labels, response), type_cut(selection.event_types)
    names, used = [response_of(label) for label in labels], parse_name(response.name)
    assert used is not None
    own = selection.pass_version or used.pass_version, selection.event_class or used.event_class
    for label, name in zip(labels, names, strict=True):
        if name and (name.pass_version, name.event_class) != own:
            notice(f"{label}: is for {name}, but the photons are {' '.join(own)}")

    given = sum(bits)
    is_covered = not cut & ~given if cut else not given or plain_types(given) == ALL_TYPES
    # A file under a name of the user's own may well be for the photons' types.
    if labels and not is_covered and (given or names[0]):
        notice(
            f"{', '.join(labels)}: {'is' if len(labels) == 1 else 'are'} for "
            f"{type_names(given) or 'all event types together'}, but the photons are "
            f"{type_names(cut or partition_of(given) or 0)}; give --isotropic one file for each type"
        )
    spectra = [
        IsotropicSpectrum(label, bit, *table) for label, bit, table in zip(labels, bits, tables, strict=True)
    ]
    return [one for one in spectra if one.bit & cut] or spectra


def type_weights(spectra: list[IsotropicSpectrum], response: Response, energies: Floats) -> Floats:
    """The weight of each spectrum in the intensity of each of the response's types: (file, type, energy).

    A type with no file of its own takes the mean of the files, weighted by the areas of their types.
    """
    areas = np.ones((len(spectra), len(energies)))
    for types in PARTITIONS.values():
        bits = [TYPE_BITS[kind] for kind in types]
        if len(spectra) > 1 and spectra[0].bit in bits:
            area = builtin_response(nearest_builtin(response.name, types), types, np.ones(len(types)))[1]
            areas = area.mean(energies)[[bits.index(one.bit) for one in spectra]] + 1e-6
    is_own = np.equal.outer([one.bit for one in spectra], response.type_bits)[..., None]
    return np.where(is_own.any(axis=0), is_own, (areas / areas.sum(axis=0))[:, None])


def response_of(label: str) -> ResponseName | None:
    """The response that a file is for, if it has the LAT team's name."""
    for pattern, name in _NAMES:
        if match := re.match(pattern, Path(label).name.upper()):
            return parse_name(match.expand(name))
    return None


def _type_bits(labels: list[str], response: Response) -> list[int]:
    """The event type of each file: from its name, or else from its place in the list."""
    words = [re.split(r"[^A-Z0-9]", Path(label).name.upper()) for label in labels]
    named = [[TYPE_BITS[word] for word in one if word in TYPE_BITS] for one in words]
    bits = [one[0] if len(one) == 1 else 0 for one in named]
    if len(bits) < 2 or (all(bits) and len(set(bits)) == len(bits) and partition_of(sum(bits))):
        return bits
    kept = sum(bit for bit, fraction in zip(response.type_bits, response.area.kept, strict=True) if fraction)
    if not any(bits) and not any(map(response_of, labels)):
        for mask in (kept, FRONT_BACK):
            if mask.bit_count() == len(labels):
                notice(f"the isotropic spectra do not name their types: taken in order as {type_names(mask)}")
                return [bit for bit in TYPE_BITS.values() if bit & mask]
    raise InputError(
        f"--isotropic {', '.join(labels)}: give one file, or one for each event type, with FRONT and BACK "
        "or PSF0 to PSF3 in their names"
    )
