"""`export`: chosen sources as a model for the Fermitools or fermipy."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..io.atomic import PathLike, check_output
from ..io.tables import table_label
from ..model import Background, SkyModel
from ..model.reading import catalogue_path, is_table
from ..model.writing import exportable, write_model
from ..runtime import notice, running
from ..sky.region import Region, parse_region
from .matching import Pairing
from .sources import Mask, load_sources

Catalog: TypeAlias = PathLike | Table | SkyModel

# The columns of the result, and their names in `SkyModel.to_table`.
_COLUMNS = {name: name for name in ("name", "ra", "dec", "extension")}
_COLUMNS |= {"prefactor": "dnde", "index": "alpha", "beta": "beta", "scale": "pivot_energy"}
_COLUMNS |= {name: name for name in ("spectrum", "exp_index", "shape", "template")}


def export(
    catalog: Catalog,
    *,
    name: str | Sequence[str] | None = None,
    min_ts: float | None = None,
    region: str | Region | None = None,
    unmatched: bool = False,
    reference: PathLike | Table | None = None,
    templates: PathLike | None = None,
    diffuse: PathLike | None = None,
    isotropic: PathLike | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Table:
    """Turn a catalogue or a saved model into a source model for the Fermitools or fermipy.

    Parameters
    ----------
    catalog : path, Table or SkyModel
        Anything that `SkyModel.read` takes: a catalogue, a saved model, XML or a list of positions.
    name : str or sequence of str, optional
        Only the rows with these names, their own or their counterparts'.
    min_ts : float, optional
        Only the rows with at least this ``ts``.
    region : str, optional
        Only the rows here.
    unmatched : bool
        Only the rows with no counterpart, in `reference` or else by the column ``matched``.
    reference : path or Table, optional
        Implies `unmatched`.
    templates : path, optional
        The folder of the catalogue's spatial templates.
    diffuse, isotropic : path, optional
        The Galactic and isotropic components, in place of a model's own. They are named, not opened.
    output : path, optional
        ``.xml`` for the Fermitools, ``.yaml`` for fermipy.
    overwrite, quiet
        As for every command.

    Returns
    -------
    Table
        ``name``, ``ra``, ``dec``; the `Shape` as ``shape``, ``extension`` and ``template``; and the
        `Spectrum` as ``spectrum``, ``prefactor`` (its norm), ``index``, ``beta``, ``exp_index`` and ``scale``
        (its pivot).

    Examples
    --------
    >>> rows = fermifast.export("catalog.fits", min_ts=100, output="model.xml")
    """
    if output is not None:
        if Path(output).suffix.lower() not in (".xml", ".yaml", ".yml"):
            raise InputError(
                f"{output}: the suffix picks the format; use .xml (Fermitools) or .yaml (fermipy)"
            )
        check_output(output, overwrite)
    if not all(str(path).isprintable() for path in (diffuse, isotropic)):
        raise InputError("the paths of --diffuse and --isotropic may not hold control characters")
    with running(None, quiet):
        model = SkyModel.read(catalog, templates=templates)
        label = Path(table_label(catalog, "the catalogue")).name
        chosen = _named(model, name, label)
        if min_ts is not None:
            ts = np.array([source.ts for source in model])
            if np.isnan(min_ts) or (len(model) and np.isnan(ts).all()):
                raise InputError(f"{label}: --min-ts needs a number, and a column named ts")
            chosen &= ts >= min_ts
        if region is not None:
            chosen &= parse_region(region).contains([s.ra for s in model], [s.dec for s in model])
        if unmatched or reference is not None:
            chosen &= ~_matched(catalog, model, reference)
        if not chosen.any():
            notice("no row is chosen; the model has none of the catalogue's sources")
        sources = exportable(model.sources[row] for row in np.flatnonzero(chosen))
        if output is not None:
            background = model.background or Background()
            if diffuse:
                background = replace(background, diffuse=str(diffuse))
            if isotropic:
                background = replace(background, isotropic=(str(isotropic),))
            write_model(sources, background, output, overwrite, fermipy=Path(output).suffix.lower() != ".xml")
    table = SkyModel(sources).to_table()
    table["dnde"][:] = [source.spectrum.norm for source in sources]
    return Table([table[name] for name in _COLUMNS.values()], names=list(_COLUMNS))


def _named(model: SkyModel, names: str | Sequence[str] | None, label: str) -> Mask:
    chosen = np.full(len(model), names is None)
    try:
        for name in [names] if isinstance(names, str) else () if names is None else names:
            chosen[model.find(name)] = True
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    return chosen


def _matched(catalog: Catalog, model: SkyModel, reference: PathLike | Table | None) -> Mask:
    """For each source of the model, whether it has a counterpart."""
    if isinstance(catalog, SkyModel) or not is_table(catalog):
        catalog = model.to_table()
    sources = load_sources(catalogue_path(name) if (name := table_label(catalog, "")) else catalog)
    if reference is not None:
        return (Pairing(sources, reference).matches[0] >= 0)[~sources.is_hole]
    if "matched" not in sources.table.colnames or (
        len(sources) and sources.table["matched"].dtype.kind != "b"
    ):
        raise InputError(
            f"{sources.label}: --unmatched needs --reference, or a table from compare or --match"
        )
    return np.asarray(sources.table["matched"], bool)[~sources.is_hole]
