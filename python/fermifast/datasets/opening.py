"""From a command's photons and options to its `Dataset`."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..indexing.options import split_options
from ..indexing.tree import DEFAULT_CONTAINMENT, build_tree, median_radius, prepare_psf
from ..indexing.validation import with_checked_tree
from ..io.inputs import PhotonInput, RegionInput
from ..io.saved_index import SavedIndex, is_saved_index, open_saved
from ..model.sky_model import SkyModel
from ..photons.dataset import Photons, Selection
from ..photons.limits import INDEX_BYTES_PER_PHOTON
from ..photons.reading import read_photons
from ..photons.sources import each_input
from ..response.loading import Response, load_response
from ..runtime import notice, running, status
from .dataset import TREE_ARRAYS, Dataset, tree_key
from .options import MODEL_OPTIONS, check_method, model_options, origin_of
from .targets import PositionInput, TargetInput, read_targets

# What the model of `deep` adds to the index.
MODEL_BYTES_PER_PHOTON = 16


def open_dataset(
    photons: PhotonInput,
    options: Mapping[str, Any],
    *,
    method: str = "deep",
    region: RegionInput = None,
    no_edges: bool = False,
    positions: PositionInput | None = None,
    target: TargetInput | None = None,
    keep: Iterable[str] = (),
    needs_times: bool = False,
    flat_takes: Collection[str] = (),
) -> Dataset:
    """What every command starts with. The small files are read first, so that a bad one fails at once.

    Parameters
    ----------
    options
        The command's `DatasetOptions`.
    keep, needs_times
        The optional columns that the command uses, and whether photons without times are refused.
    flat_takes
        The model's options that the command can use even with ``flat``. The others are refused there.
    """
    check_method(method, {name: options.get(name) for name in MODEL_OPTIONS if name not in flat_takes})
    given = model_options(options)
    origin = origin_of(given)
    start = None if origin is None else SkyModel.read(given[origin], templates=given.get("templates"))
    targets = read_targets(positions, target, start)
    cuts = {name: value for name, value in options.items() if name not in MODEL_OPTIONS}
    keep = {*keep, "time"} if needs_times else keep
    psf_types, reserve = ("fb", 0) if method == "flat" else ("psf", MODEL_BYTES_PER_PHOTON)
    index = open_index(photons, cuts, keep, psf_types, reserve)
    if needs_times and ("time" not in index.columns or index.selection.gti is None):
        files = ", ".join(index.selection.files[:3]) or "the photons"
        raise InputError(f"{files}: there is no column of arrival times, which a study of variability needs")
    if targets is not None:
        targets.check_covered(index.selection.coverage)
    return replace(index, model_options=given, start=start, targets=targets, no_edges=no_edges).within(region)


def open_index(
    photons: PhotonInput | Photons,
    options: Mapping[str, Any],
    keep: Iterable[str] = (),
    psf_types: str = "fb",
    reserve: int = 0,
) -> Dataset:
    """A dataset of photons alone. It has the tree of the index that is given, if that suits.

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
    inputs = each_input(photons)
    source: Any = inputs[0] if len(inputs) == 1 else inputs
    built: Dataset | None = source if isinstance(source, Dataset) else getattr(source, "_dataset", None)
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
            source = built.photons()
            index = None if cuts else _reuse(built, respond(built.selection), containment)
        elif not cuts and is_saved_index(source):
            source = open_saved(source)
            for text in source.selection.caveats:
                notice(text)
            index = _from_saved(source, respond(source.selection), containment)
        if index is None:
            read = read_photons(source, keep=keep, reserve=INDEX_BYTES_PER_PHOTON + reserve, **cuts)
            selection = (
                read.selection if built is None else replace(read.selection, files=built.selection.files)
            )
            response = respond(selection)
            psf = prepare_psf(response, containment)
            tree = build_tree(psf, read.columns)
            index = Dataset(selection, response, containment, psf, median_radius(tree), read.columns, tree)
        status(index.describe())
        return replace(index, options=remembered, notices=tuple(notices))


def _reuse(built: Dataset, response: Response, containment: float) -> Dataset | None:
    suits = tree_key(built.response, built.containment) == tree_key(response, containment)
    return replace(built, response=response) if suits else None


def _from_saved(saved: SavedIndex, response: Response, containment: float) -> Dataset | None:
    key = dict(saved.cache_key)
    radius = key.pop("median_radius", None)
    if (
        key != tree_key(response, containment)
        or not (isinstance(radius, float) and 0 < radius <= 180)
        or not saved.cache.keys() >= set(TREE_ARRAYS)
    ):
        status(f"{saved.path}: its tree is for another response or containment; building one in memory")
        return None
    saved = with_checked_tree(saved, response)
    selection = replace(saved.selection, files=(str(saved.path),))
    psf = prepare_psf(response, containment)
    return Dataset(selection, response, containment, psf, radius, saved.columns, saved.cache, saved)
