"""Photons in tree order, with their tree and the response that it was built for."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _core
from ..io.atomic import PathLike
from ..io.event_classes import type_names
from ..io.saved_index import SavedIndex, is_saved_index, open_saved, write_saved
from ..photons.cut_cards import selection_meta
from ..photons.dataset import Photons, Selection
from ..photons.limits import INDEX_BYTES_PER_PHOTON
from ..photons.reading import read_photons
from ..photons.sources import is_hdu_list
from ..response.loading import Response, load_response
from ..runtime import notice, running, status
from ..sky.frames import Floats
from .options import PhotonInput, split_options
from .soundness import with_checked_tree
from .tree import DEFAULT_CONTAINMENT, Arrays, Sky, build_tree, median_radius, prepare_psf

# Raise this when the tree's arrays change their meaning: saved trees are then rebuilt from their photons.
TREE_LAYOUT = 1
TREE_ARRAYS = ("nodes", "points", "fine", "radius", "cell")
# Probed positions this close (degrees) may share a walk of the tree, which then reads a little more.
WALK_MARGIN = 3.0


@dataclass(frozen=True)
class Indexed:
    """What every search starts from.

    Attributes
    ----------
    columns, tree
        Reach them through `column` and `sky`, which check a saved file before it is trusted.
    options
        The response options and spacecraft files that the user chose, which later calls inherit.
    """

    selection: Selection
    response: Response
    containment: float
    psf: _core.Psf
    median_radius: float
    columns: Arrays = field(repr=False)
    tree: Arrays = field(repr=False)
    saved: SavedIndex | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    notices: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.columns["ra"])

    def column(self, name: str, rows: np.ndarray | None = None) -> np.ndarray:
        """One column in tree order, or some of its rows."""
        if self.saved is not None:
            self.saved.verify([name], None if rows is None else np.c_[rows, rows.astype(np.int64) + 1])
        return self.columns[name] if rows is None else self.columns[name][rows]

    def sky(self) -> Sky:
        """The photons, for a search anywhere."""
        if self.saved is not None:
            self.saved.verify(TREE_ARRAYS)
        return Sky(self.psf, (self.tree,))

    def sky_near(self, ra: Floats, dec: Floats, pad: float = WALK_MARGIN) -> Sky:
        """The photons, for use only where their circles come within `pad` degrees of these positions."""
        if self.saved is not None:
            self.saved.verify(["nodes"])
            self.saved.verify(TREE_ARRAYS, _core.rows_read(self.tree, ra, dec, 1.0, pad))
        return Sky(self.psf, (self.tree,))

    def photons(self) -> Photons | SavedIndex:
        """The photons as input to a new selection."""
        return Photons(self.selection, self.columns) if self.saved is None else self.saved

    def save(self, path: PathLike, overwrite: bool) -> None:
        if self.saved is not None:
            self.saved.verify()
        key = _tree_key(self.response, self.containment) | {"median_radius": self.median_radius}
        write_saved(path, self.selection, self.columns, self.tree, key, overwrite)

    def meta(self) -> dict[str, Any]:
        """The cuts and the response, as every output stores them."""
        selection = self.selection
        times = (None, None) if selection.gti is None else (selection.gti[0, 0], selection.gti[-1, 1])
        meta = {
            "CREATOR": f"fermifast {_core.__version__}",
            "IRF": self.response.name,
            "CALDB": self.response.origin,
            "PSFTYPES": "fb" if self.response.types[0] == "FRONT" else "psf",
            "CONTAIN": self.containment,
            "EMIN": selection.emin,
            "EMAX": selection.emax,
            "TMIN": times[0],
            "TMAX": times[1],
            "ZMAX": selection.zmax,
            "EVCLASS": selection.event_class,
            "EVTYPE": selection.event_types,
            **selection_meta(selection),
            "COVERAGE": str(selection.coverage),
            "NPHOTONS": len(self),
            "FILES": list(selection.files) or None,
        }
        plain = {key: float(value) if isinstance(value, float) else value for key, value in meta.items()}
        return {key: value for key, value in plain.items() if value is not None}

    def describe(self) -> str:
        """The cuts and the response, as a run prints them."""
        meta = self.meta()
        cuts = [f"{meta['EMIN']:.7g} to {meta['EMAX']:.7g} MeV"]
        cuts += [f"MET {meta['TMIN']:.0f} to {meta['TMAX']:.0f}"] if "TMIN" in meta else []
        cuts += [f"zenith up to {meta['ZMAX']:g} deg" if "ZMAX" in meta else "no zenith cut"]
        cuts += [f"class {meta.get('EVCLASS', 'unknown')}", f"types {type_names(meta['EVTYPE'])}"]
        cuts += [f"phase {meta['PHASE']}"] if "PHASE" in meta else []
        cuts += [f"data quality {meta['DATAQUAL']}"] if "DATAQUAL" in meta else []
        return (
            f"photons:  {len(self):,} in {meta['COVERAGE']}\n"
            f"cuts:     {', '.join(cuts)}\n"
            f"response: {meta['IRF']} ({meta['CALDB']}), {'/'.join(self.response.types)}, "
            f"containment {self.containment:g}"
        )


def open_index(
    photons: PhotonInput,
    options: Mapping[str, Any],
    keep: Iterable[str] = (),
    psf_types: str = "fb",
    reserve: int = 0,
) -> Indexed:
    """The index for a run: the one given, if it suits, or else a new one.

    Parameters
    ----------
    keep
        The optional columns that the run needs.
    psf_types
        The run's default. ``psf`` falls back on ``fb`` where the photons lack such types.
    reserve
        The bytes per photon that the run needs beyond the index.
    """
    cuts, choice = split_options(options)
    if isinstance(photons, list | tuple) and len(photons) == 1 and not is_hdu_list(photons):
        photons = photons[0]
    built: Indexed | None = photons if isinstance(photons, Indexed) else getattr(photons, "_indexed", None)
    inherited = dict(built.options) if built is not None else {}
    if "data_quality" in cuts and "spacecraft" in inherited:
        cuts.setdefault("spacecraft", inherited["spacecraft"])
    remembered = inherited | choice | {name: cuts[name] for name in cuts.keys() & {"spacecraft"}}
    containment = remembered.get("containment", DEFAULT_CONTAINMENT)

    def respond(selection: Selection) -> Response:
        has_choice = selection.has_psf_types and not (selection.event_types & 3) % 3
        types = remembered.get("psf_types", psf_types if has_choice else "fb")
        return load_response(
            selection,
            irf=remembered.get("irf", selection.irf),
            caldb=remembered.get("caldb"),
            psf_types=types,
        )

    with running() as notices:
        index = None
        if built is not None:
            for text in built.notices:
                notice(text)
            photons, index = (
                built.photons(),
                None if cuts else _reuse(built, respond(built.selection), containment),
            )
        elif not cuts and is_saved_index(photons):
            photons = open_saved(photons)
            for text in photons.selection.caveats:
                notice(text)
            index = _from_saved(photons, respond(photons.selection), containment)
        if index is None:
            read = read_photons(photons, keep=keep, reserve=INDEX_BYTES_PER_PHOTON + reserve, **cuts)
            selection = (
                read.selection if built is None else replace(read.selection, files=built.selection.files)
            )
            response = respond(selection)
            psf = prepare_psf(response, containment)
            tree = build_tree(psf, read.columns)
            index = Indexed(selection, response, containment, psf, median_radius(tree), read.columns, tree)
        status(index.describe())
        return replace(index, options=remembered, notices=tuple(notices))


def _tree_key(response: Response, containment: float) -> dict[str, Any]:
    """What a tree depends on, besides its photons. Tables count by their numbers, not by their names."""
    table = response.psf
    # Averaged cells are fits, whose last digits differ between machines.
    numbers = [np.round(array, 4) + 0.0 for array in (table.energy_edges, table.cos_edges, table.king)]
    digest = hashlib.sha256(b"".join(array.tobytes() for array in [*numbers, np.round(table.scale, 7) + 0.0]))
    return {
        "layout": TREE_LAYOUT,
        "irf": response.name,
        "psf": digest.hexdigest(),
        "containment": containment,
    }


def _reuse(built: Indexed, response: Response, containment: float) -> Indexed | None:
    suits = _tree_key(built.response, built.containment) == _tree_key(response, containment)
    return replace(built, response=response) if suits else None


def _from_saved(saved: SavedIndex, response: Response, containment: float) -> Indexed | None:
    key = dict(saved.cache_key)
    radius = key.pop("median_radius", None)
    if (
        key != _tree_key(response, containment)
        or not (isinstance(radius, float) and 0 < radius <= 180)
        or not saved.cache.keys() >= set(TREE_ARRAYS)
    ):
        status(f"{saved.path}: its tree is for another response or containment; building one in memory")
        return None
    saved = with_checked_tree(saved, response)
    selection = replace(saved.selection, files=(str(saved.path),))
    psf = prepare_psf(response, containment)
    return Indexed(selection, response, containment, psf, radius, saved.columns, saved.cache, saved)
