"""The other names of a catalogue's rows, and the rows that ``--target`` means."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.table import Table

from ..comparison.neighbours import match
from ..comparison.sources import Sources
from ..datasets.targets import TargetInput, has_names, read_targets
from ..errors import InputError
from ..model.catalogues import table_aliases
from ..model.sky_model import SkyModel
from ..model.sources import Source
from ..model.spectra import Spectrum
from ..runtime import notice
from ..sky.frames import separation

Aliases = list[tuple[str, ...]]


def sky_of_run(meta: Mapping[str, Any]) -> SkyModel | None:
    """The model or the known sources that a run started from, if their file can still be read."""
    for path in (meta.get("MODEL"), meta.get("KNOWN")):
        # Path.is_file raises on too long a name.
        if isinstance(path, str) and (path.lower() == "4fgl" or os.path.isfile(path)):  # noqa: PTH113
            with suppress(InputError):
                return SkyModel.read(path)
    return None


def row_aliases(sources: Sources, table: Table, known: SkyModel | None) -> Aliases:
    """For each row, the associations of the known source of its name, and those in `table`'s columns."""
    given = {source.name: source.aliases for source in known or ()}
    aliases = []
    for name, stated in zip(sources.names.tolist(), table_aliases(table), strict=True):
        parts = name.split(" + ")
        names = (*(alias for part in parts for alias in given.get(part, ())), *stated, *parts)
        aliases.append(tuple(alias for alias in dict.fromkeys(names) if alias != name))
    return aliases


def target_rows(target: TargetInput, sources: Sources, aliases: Aliases, known: SkyModel | None) -> list[int]:
    """A name is a row's own or its association; or else, like RA,DEC, it means the row at that place."""
    texts = list(target) if isinstance(target, list | tuple) else [target]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(f"--target must be a name or RA,DEC as text, or a list of those, not {target!r:.60}")
    any_spectrum = Spectrum.power_law(0, 2)
    listed = SkyModel(
        Source(name, ra, dec, any_spectrum, aliases=others)
        for name, ra, dec, others in zip(
            sources.names.tolist(), sources.ra, sources.dec, aliases, strict=True
        )
    )
    rows = []
    for text in map(str, texts):
        rows += listed.find(text) if text in listed else _rows_at(text, sources, listed, known)
    return list(dict.fromkeys(rows))


def _rows_at(text: str, sources: Sources, listed: SkyModel, known: SkyModel | None) -> list[int]:
    is_free = ~sources.is_hole
    if has_names(text):
        with suppress(InputError):
            known = SkyModel.read("4fgl") if known is None else known
        if known is None or text not in known:
            try:
                listed.find(text)
            except InputError as error:
                hint = " (--known adds a catalogue's names)" if known is None else ""
                raise InputError(f"--target {text}: in {sources.label}{hint}, {error}") from None
        # A row that is one known source is no other.
        is_free &= ~np.isin(sources.names, [source.name for source in known or ()])
    wanted, free = read_targets(None, text, known), np.flatnonzero(is_free)
    assert wanted is not None
    ra, dec = wanted.places
    ours = sources.ra[free], sources.dec[free], sources.r95[free]
    found, apart = match((ra, dec, np.full(len(ra), np.nan)), ours, None)
    if (found < 0).all():
        gaps = separation(ra[0], dec[0], sources.ra, sources.dec)
        near = (
            f"; the nearest is {sources.names[gaps.argmin()]}, {gaps.min():.2f} deg away" if len(gaps) else ""
        )
        raise InputError(f"--target {text}: {sources.label} has no row there{near}")
    for row, gap in zip(free[found[found >= 0]], apart[found >= 0], strict=True):
        notice(f"{text}: is taken for {sources.names[row]}, {gap:.3f} deg away")
    return list(free[found[found >= 0]].tolist())
