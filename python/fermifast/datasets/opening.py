"""From a command's photons and options to its `Dataset`."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..indexing.cells import Cells, energy_band
from ..indexing.options import choose_response, split_options
from ..indexing.tree import DEFAULT_CONTAINMENT, build_tree, median_radius, prepare_psf
from ..indexing.validation import with_checked_tree
from ..io.inputs import PhotonInput, RegionInput
from ..io.saved_index import SavedIndex, is_saved_index, open_saved
from ..model.sky_model import SkyModel, check_model_output
from ..photons.dataset import Photons
from ..photons.limits import INDEX_BYTES_PER_PHOTON
from ..photons.reading import OPTIONAL_COLUMNS, read_photons
from ..photons.sample import sample_of
from ..photons.sources import each_input
from ..photons.streaming import PhotonStream
from ..response.loading import Response
from ..runtime import notice, running, status, unrecorded
from .background import with_background
from .dataset import TREE_ARRAYS, Dataset, Merged, Saving, tree_key
from .nearby import Nearby, as_part
from .options import MODEL_OPTIONS, check_method, is_set, model_options, origin_of
from .room import check_room
from .starting import diffuse_options
from .targets import PositionInput, TargetInput, read_targets

# What the model of `deep` and the cells add to the index.
MODEL_BYTES_PER_PHOTON = 32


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
    streamed: bool = False,
    near: bool = False,
    flat_takes: Collection[str] = (),
    overwrite: bool = False,
) -> Dataset:
    """What every command starts with. The small files are read first, so that a bad one fails at once.

    Parameters
    ----------
    options
        The command's `DatasetOptions`.
    keep, needs_times
        The optional columns that the command uses, and whether photons without times are refused.
    streamed
        With ``deep``, keep only the photons' cells. That suits a command that looks at no single photon.
    near
        With a saved model, keep only the photons near the targets or the region. See `search.near_targets`.
    flat_takes
        The model's options that the command can use even with ``flat``. The others are refused there.
    overwrite
        Whether ``save_model`` may replace a file.
    """
    check_method(method, {name: options.get(name) for name in MODEL_OPTIONS if name not in flat_takes})
    given = model_options(options)
    origin, saving = origin_of(given), None
    if "save_model" in given:
        saving = Saving(given.pop("save_model"), overwrite)
        check_model_output(*saving)
    start = None if origin is None else SkyModel.read(given[origin], templates=given.get("templates"))
    given |= diffuse_options(start, given)
    targets = read_targets(positions, target, start)
    cuts = {name: value for name, value in options.items() if name not in MODEL_OPTIONS}
    keep = {*keep, "time"} if needs_times else keep
    psf_types, reserve = ("fb", 0) if method == "flat" else ("psf", MODEL_BYTES_PER_PHOTON)
    nearby = None
    if near and start is not None and origin == "model" and saving is None:
        nearby = Nearby.of(start, targets, region, keep, needs_times and not is_set(cuts.get("spacecraft")))
    if nearby is not None:
        index = open_part(photons, cuts, nearby)
    elif streamed and method == "deep":
        index = open_cells(photons, cuts)
    else:
        index = open_index(photons, cuts, keep, psf_types, reserve)
    if needs_times and ("time" not in index.columns or index.selection.gti is None):
        files = ", ".join(index.selection.files[:3]) or "the photons"
        raise InputError(f"{files}: there is no column of arrival times, which a study of variability needs")
    if targets is not None:
        targets.check_covered(index.selection.coverage)
    dataset = replace(
        index, model_options=given, start=start, saving=saving, targets=targets, no_edges=no_edges
    )
    dataset = dataset.within(region)
    return with_background(dataset) if method == "deep" or "diffuse" in flat_takes else dataset


def open_index(
    photons: PhotonInput | Photons,
    options: Mapping[str, Any],
    keep: Iterable[str] = (),
    psf_types: str | None = "fb",
    reserve: int = 0,
) -> Dataset:
    """A dataset of photons alone. It has the tree of the index that is given, if that suits.

    Parameters
    ----------
    keep
        The optional columns that the run needs.
    psf_types
        The run's default, as for `choose_response`. None takes a tree of either kind, or builds `deep`'s.
    reserve
        The bytes per photon that the run needs beyond the index.
    """
    source, held, cuts, choice, remembered = _request(photons, options)
    if isinstance(source, Dataset) and not source.columns:
        # `detect` hands its cells on to `null`, with no new cuts.
        return source
    containment = remembered.get("containment", DEFAULT_CONTAINMENT)
    is_kept = bool(held) and not (cuts or choice or isinstance(source, Dataset))

    with running() as notices:
        if held:
            source = held[0].photons()
        elif not cuts and is_saved_index(source):
            source = open_saved(source)
        is_indexed = not cuts and (bool(held) or isinstance(source, SavedIndex))
        for text in held[0].notices if held else source.selection.caveats if is_indexed else ():
            notice(text)
        if not is_indexed:
            source = read_photons(source, keep=keep, reserve=INDEX_BYTES_PER_PHOTON + reserve, **cuts)
        # Those of the response are left out: a later call chooses its own.
        of_photons = tuple(notices)
        if psf_types is None:
            is_front_back = is_indexed and _is_front_back(held, source, remembered, containment)
            psf_types = "fb" if is_front_back else "psf"
        response = choose_response(source.selection, remembered, psf_types)
        index = _existing(held, source, response, containment) if is_indexed else None
        if index is None:
            if is_indexed:
                if isinstance(source, SavedIndex):
                    status(
                        f"{source.path}: its tree is for another PSF or containment; building one in memory"
                    )
                keep = OPTIONAL_COLUMNS if is_kept else keep
                source = read_photons(source, keep=keep, reserve=INDEX_BYTES_PER_PHOTON + reserve)
            selection = replace(source.selection, files=held[0].selection.files) if held else source.selection
            psf = prepare_psf(response, containment)
            tree = build_tree(psf, source.columns)
            radius = median_radius(psf, sample_of(source.columns))
            index = Dataset(selection, response, containment, psf, radius, source.columns, tree)
            if is_kept:
                held[1:] = [index]
        status(index.describe())
        return replace(index, options=remembered, notices=of_photons)


def open_cells(photons: PhotonInput | Photons, options: Mapping[str, Any]) -> Dataset:
    """A dataset of cells alone, which are filled as the photons are read."""
    source, held, cuts, _, remembered = _request(photons, options)
    if isinstance(source, Dataset) and not source.columns:
        return source
    containment = remembered.get("containment", DEFAULT_CONTAINMENT)
    with running() as notices:
        for text in held[0].notices if held else ():
            notice(text)
        if not (held or cuts) and is_saved_index(source):
            _verify(open_saved(source), remembered, containment)
        stream = PhotonStream(held[0].photons() if held else source, **cuts)
        # The cells depend on the response and the energies, which only all the photons can settle.
        cells = key = None
        if (guess := stream.likely_selection()) is not None:
            with unrecorded(), suppress(InputError):
                response = choose_response(guess, remembered, "psf")
                cells = Cells(prepare_psf(response, containment), energy_band(guess))
                key = tree_key(response, containment), cells.band
            if cells is not None:
                check_room(cells, guess, response.type_bits, *stream.preview, stream.key_bytes)
        selection = stream.read(None if cells is None else cells.add)
        of_photons = tuple(notices)
        selection = replace(selection, files=held[0].selection.files) if held else selection
        response = choose_response(selection, remembered, "psf")
        if cells is None or key != (tree_key(response, containment), energy_band(selection)):
            cells = Cells(prepare_psf(response, containment), energy_band(selection))
            check_room(cells, selection, response.type_bits, stream.sample, stream.count, stream.key_bytes)
            stream.repeat(cells.add)
        radius, merged = (
            median_radius(cells.psf, stream.sample),
            Merged(cells.points(selection.coverage), stream.sample, stream.count),
        )
        dataset = Dataset(selection, response, containment, cells.psf, radius, {}, {}, merged=merged)
        status(dataset.describe())
        return replace(dataset, options=remembered, notices=of_photons)


def _verify(saved: SavedIndex, options: Mapping[str, Any], containment: float) -> None:
    """Refuse a damaged index. Cells need no tree, but its photons are then in doubt too."""
    with unrecorded():
        response = choose_response(saved.selection, options, "psf")
    (with_checked_tree(saved, response) if _has_tree(saved, response, containment) else saved).verify()


def open_part(photons: PhotonInput, options: Mapping[str, Any], nearby: Nearby) -> Dataset:
    """A dataset of the nearby photons and their cells. Its number and its sample are those of all."""
    source, held, cuts, _, remembered = _request(photons, options)
    containment = remembered.get("containment", DEFAULT_CONTAINMENT)
    with running() as notices:
        for text in held[0].notices if held else ():
            notice(text)
        if not (held or cuts) and is_saved_index(source):
            _verify(open_saved(source), remembered, containment)
        stream = PhotonStream(held[0].photons() if held else source, nearby.keep, **cuts)
        selection = stream.read(nearby.add)
        of_photons, columns = tuple(notices), nearby.columns()
        selection = replace(selection, files=held[0].selection.files) if held else selection
        response = choose_response(selection, remembered, "psf")
        psf = prepare_psf(response, containment)
        radius, tree = median_radius(psf, stream.sample), build_tree(psf, columns)
        dataset = Dataset(selection, response, containment, psf, radius, columns, tree)
        dataset = as_part(dataset, stream.sample, stream.count)
        status(dataset.describe())
        return replace(dataset, options=remembered, notices=of_photons)


def _request(
    photons: PhotonInput | Photons, options: Mapping[str, Any]
) -> tuple[Any, list[Dataset], dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The input, the datasets that it holds, the new cuts and choices of response, and all that is kept."""
    cuts, choice = split_options(options)
    inputs = each_input(photons)
    source: Any = inputs[0] if len(inputs) == 1 else inputs
    # An `Index` has a list of its trees, to which that of the other method is added.
    held: list[Dataset] = [source] if isinstance(source, Dataset) else getattr(source, "_datasets", [])
    inherited = dict(held[0].options) if held else {}
    if "data_quality" in cuts and "spacecraft" in inherited:
        cuts.setdefault("spacecraft", inherited["spacecraft"])
    remembered = inherited | choice | {name: cuts[name] for name in cuts.keys() & {"spacecraft"}}
    return source, held, cuts, choice, remembered


def _is_front_back(
    held: list[Dataset], saved: SavedIndex, options: Mapping[str, Any], containment: float
) -> bool:
    """Whether the tree at hand is that of `flat`."""
    if held:
        return held[0].response.types[0] == "FRONT"
    with unrecorded():
        return _has_tree(saved, choose_response(saved.selection, options, "fb"), containment)


def _existing(
    held: list[Dataset], saved: SavedIndex, response: Response, containment: float
) -> Dataset | None:
    """The dataset in memory or in the file whose tree is for this response, if there is one."""
    key = tree_key(response, containment)
    for dataset in held:
        if tree_key(dataset.response, dataset.containment) == key:
            return replace(dataset, response=response)
    if held or not _has_tree(saved, response, containment):
        return None
    saved = with_checked_tree(saved, response)
    selection, radius = replace(saved.selection, files=(str(saved.path),)), saved.cache_key["median_radius"]
    psf = prepare_psf(response, containment)
    return Dataset(selection, response, containment, psf, radius, saved.columns, saved.cache, saved)


def _has_tree(saved: SavedIndex, response: Response, containment: float) -> bool:
    key = dict(saved.cache_key)
    radius = key.pop("median_radius", None)
    return (
        key == tree_key(response, containment)
        and (isinstance(radius, float) and 0 < radius <= 180)
        and saved.cache.keys() >= set(TREE_ARRAYS)
    )
