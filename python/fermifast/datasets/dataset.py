"""`Dataset`: the photons of a run, with all that a model of them needs."""

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _core
from ..errors import InputError
from ..indexing.cells import Cells, Points, energy_band
from ..indexing.tree import Arrays, Sky
from ..io.atomic import PathLike
from ..io.event_classes import type_names
from ..io.inputs import RegionInput
from ..io.saved_index import REQUIRED_COLUMNS, SavedIndex, write_saved
from ..model.sky_model import SkyModel
from ..photons.cut_cards import selection_meta
from ..photons.dataset import Photons, Selection
from ..photons.sample import sample_of
from ..response.loading import Response
from ..sky.frames import Floats, lonlat_to_vector, separation, vector_to_lonlat
from ..sky.region import ALL_SKY, Region, parse_region
from .field import Field
from .options import EXPOSURE_OPTIONS, Origin, model_meta, origin_of
from .room import check_room
from .targets import Targets

if TYPE_CHECKING:
    from ..response.exposure import Exposure

# Raise this when the tree's arrays change their meaning: saved trees are then rebuilt from their photons.
TREE_LAYOUT = 1
TREE_ARRAYS = ("nodes", "points", "fine", "radius", "cell")
# Probed positions this close (degrees) may share a walk of the tree, which then reads a little more.
WALK_MARGIN = 3.0
# Sources this many degrees beyond the outermost target, plus a photon's radius, are in the model.
MODEL_MARGIN = 3.0


class Saving(NamedTuple):
    """Where the fitted sky is to be saved."""

    path: PathLike
    overwrite: bool


class Merged(NamedTuple):
    """All that a steady model needs of the photons: their cells' points, a fair sample, and their number."""

    points: Points
    sample: Arrays
    photons: int


@dataclass(frozen=True, eq=False)
class Dataset:
    """Photons or their cells, their response and exposure, and the models to start from. See `open_dataset`.

    Attributes
    ----------
    columns, tree
        Reach them through `column` and `sky`, which check a saved file before it is used. They are in
        tree order, and empty where the photons were only streamed into cells.
    merged
        The cells, if they have been filled.
    options
        The response options and spacecraft files that the user chose, which later calls inherit.
    model_options
        Those of `ModelOptions` that were set, as they were given, but for ``save_model``.
    start
        The sky that ``known`` or ``model`` names; `start_origin` says which.
    targets
        The positions that the command measures.
    region, no_edges
        What makes the `field`.
    """

    selection: Selection
    response: Response
    containment: float
    psf: _core.Psf
    median_radius: float
    columns: Arrays = dataclasses.field(repr=False)
    tree: Arrays = dataclasses.field(repr=False)
    saved: SavedIndex | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    notices: tuple[str, ...] = ()
    model_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    start: SkyModel | None = None
    saving: Saving | None = None
    targets: Targets | None = None
    region: Region = ALL_SKY
    no_edges: bool = False
    merged: Merged | None = dataclasses.field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.columns["ra"]) if self.merged is None else self.merged.photons

    @cached_property
    def sample(self) -> Arrays:
        """Up to some 400,000 of the photons, chosen with no regard to their order."""
        return sample_of(self._required()) if self.merged is None else self.merged.sample

    def empty_cells(self) -> Cells:
        """Cells for photons of this selection."""
        return Cells(self.psf, energy_band(self.selection))

    def points(self) -> Points:
        """The weighted points of the photons' cells."""
        if self.merged is not None:
            return self.merged.points
        cells = self.empty_cells()
        check_room(cells, self.selection, self.response.type_bits, self.sample, len(self))
        cells.add(self._required())
        return cells.points(self.selection.coverage)

    def with_cells(self) -> "Dataset":
        """A copy that keeps its `points`."""
        return replace(self, merged=Merged(self.points(), self.sample, len(self)))

    def _required(self) -> Arrays:
        return {name: self.column(name) for name in REQUIRED_COLUMNS}

    @property
    def start_origin(self) -> Origin | None:
        """``"known"`` for sources to fit and search around; ``"model"`` for a sky that needs no search."""
        return origin_of(self.model_options)

    @property
    def dispersion(self) -> bool:
        """Whether the user wants energy dispersion. The response has none before Pass 8."""
        return "no_dispersion" not in self.model_options

    @property
    def inherited_options(self) -> dict[str, Any]:
        """The model's options for a nested call, which then need not read `start` again."""
        return {**self.model_options, **({self.start_origin: self.start} if self.start_origin else {})}

    @cached_property
    def field(self) -> Field:
        """Where sources are searched for."""
        coverage = self.selection.coverage
        edges = ALL_SKY if self.no_edges else coverage
        return Field(coverage, self.region, edges, self.median_radius, self.selection.gti)

    @cached_property
    def exposure(self) -> "Exposure | None":
        """From a map or a livetime cube if one is given, else from the spacecraft files; read when used."""
        given = {name: self.model_options[name] for name in EXPOSURE_OPTIONS if name in self.model_options}
        if not given and "spacecraft" in self.options:
            given = {"spacecraft": self.options["spacecraft"]}
        if not given:
            return None
        from ..response.exposure import load_exposure

        return load_exposure(self.selection, self.response, **given)

    @property
    def gti(self) -> Floats:
        """The good time of a dataset that was opened with `needs_times`."""
        assert self.selection.gti is not None
        return np.ascontiguousarray(self.selection.gti, float)

    def within(self, region: RegionInput) -> "Dataset":
        """The same photons, to be searched only in this region; None is everywhere."""
        wanted, coverage = ALL_SKY if region is None else parse_region(region), self.selection.coverage
        if coverage.intersection(wanted).is_empty:
            raise InputError(f"--region {wanted} lies outside the photons, which cover {coverage}")
        return replace(self, region=wanted)

    def around_targets(self) -> "Dataset":
        """`within` a circle that holds the covered targets and their neighbours, if there are targets."""
        if self.targets is None:
            return self
        ra, dec = self.targets.places
        covered = self.selection.coverage.contains(ra, dec)
        middle = vector_to_lonlat(lonlat_to_vector(ra[covered], dec[covered]).sum(axis=0))
        radius = separation(*middle, ra[covered], dec[covered]).max() + MODEL_MARGIN + self.median_radius
        return self.within(f"circle({middle[0]:.3f},{middle[1]:.3f},{radius:.3f})") if radius < 90 else self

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
        key = tree_key(self.response, self.containment) | {"median_radius": self.median_radius}
        write_saved(path, self.selection, self.columns, self.tree, key, overwrite)

    def meta(self) -> dict[str, Any]:
        """The cuts, the response, the field and the model's options, as every output stores them."""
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
            **self.field.meta(),
            **model_meta(self.model_options),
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


def tree_key(response: Response, containment: float) -> dict[str, Any]:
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
