"""A job as another process gets it: it maps the photons from a saved index, and restores the fit."""

import io
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..datasets.dataset import Dataset
from ..datasets.nearby import as_part, is_part
from ..errors import InputError
from ..indexing.tree import Arrays, prepare_psf
from ..io.saved_index import open_saved
from ..search.deep import Fit

# The columns that identify the photons, and the order in which seeded draws meet them.
_IDENTIFYING = ("ra", "dec", "energy")


def fingerprint(dataset: Dataset) -> str:
    """A checksum of the photons."""
    return "-".join(f"{zlib.crc32(dataset.column(name).view('u1').data):08x}" for name in _IDENTIFYING)


def start_fingerprint(dataset: Dataset) -> str | None:
    """A checksum of the sources that a run starts from."""
    return (
        None if dataset.start is None else f"{zlib.crc32(dataset.start.to_table().as_array().tobytes()):08x}"
    )


def absolute(given: Any) -> Any:
    """File names, alone or in a list, as a worker in another folder needs them. Other values stay."""
    if isinstance(given, list | tuple):
        return [absolute(one) for one in given]
    if isinstance(given, str) and given.startswith("@"):
        return f"@{absolute(given[1:])}"
    return str(Path(given).expanduser().absolute()) if isinstance(given, str | Path) else given


def pack(job: object, file_of: Callable[[Dataset], Path]) -> bytes:
    """Pickle a job without its photons. `file_of` gives the saved index that holds a dataset's."""

    class Packer(pickle.Pickler):
        def reducer_override(self, value: object) -> Any:
            if isinstance(value, Dataset):
                whole = (value.sample, len(value)) if is_part(value) else None
                return _reopen, (file_of(value).resolve(), fingerprint(value), _without_photons(value), whole)
            if isinstance(value, Fit):
                return Fit.restored, (value.dataset, value.saved or value.state())
            return NotImplemented

    Packer(parcel := io.BytesIO()).dump(job)
    return parcel.getvalue()


def _without_photons(dataset: Dataset) -> dict[str, Any]:
    names = (
        "selection",
        "response",
        "containment",
        "median_radius",
        "start",
        "targets",
        "region",
        "no_edges",
    )
    files = {name: absolute(value) for name, value in dataset.options.items() if name == "spacecraft"}
    return {name: getattr(dataset, name) for name in names} | {
        "options": {**dataset.options, **files},
        "model_options": {name: absolute(value) for name, value in dataset.inherited_options.items()},
    }


def _reopen(path: Path, expected: str, parts: dict[str, Any], whole: tuple[Arrays, int] | None) -> Dataset:
    if not path.is_file():
        raise InputError(
            f"{path}: a worker cannot see this file; put the saved index, or --checkpoint, "
            "on storage that every worker has under the same path"
        )
    saved, psf = open_saved(path), prepare_psf(parts["response"], parts["containment"])
    dataset = Dataset(psf=psf, columns=saved.columns, tree=saved.cache, saved=saved, **parts)
    if fingerprint(dataset) != expected:
        raise InputError(f"{path}: a worker finds other photons in this file than the run began with")
    return dataset if whole is None else as_part(dataset, *whole)
