"""The options of every call that fits a background."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

from astropy.table import Table

from ..errors import InputError
from ..indexing.options import PhotonOptions
from ..io.atomic import PathLike
from ..io.inputs import FilesInput, TableInput
from ..model.sky_model import SkyModel

Origin: TypeAlias = Literal["known", "model"]


class ModelOptions(TypedDict, total=False):
    """See `fermifast.detect`."""

    ltcube: PathLike | None
    exposure: TableInput | Sequence[TableInput] | None
    diffuse: PathLike | None
    isotropic: FilesInput | None
    known: TableInput | SkyModel | None
    templates: PathLike | None
    model: PathLike | SkyModel | None
    save_model: PathLike | None
    no_dispersion: bool
    no_diffuse: bool


class DatasetOptions(PhotonOptions, ModelOptions, total=False):
    """The photons' options and the model's together."""


MODEL_OPTIONS = tuple(ModelOptions.__annotations__)
EXPOSURE_OPTIONS = ("ltcube", "exposure")
_KEYWORDS = {
    "ltcube": "LTCUBE",
    "exposure": "EXPMAP",
    "diffuse": "DIFFUSE",
    "isotropic": "ISOTROP",
    "known": "KNOWN",
    "templates": "TEMPLATE",
    "model": "MODEL",
}


def is_set(value: object) -> bool:
    """Whether an option was given: None, False and 0 stand for its absence."""
    return value is not None and not (isinstance(value, int) and value == 0)


def _is_none(diffuse: object) -> bool:
    """A file of this name is given as ``./none``, or as a `Path`."""
    return isinstance(diffuse, str) and diffuse.lower() == "none"


def check_method(
    method: str, deep_only: Mapping[str, Any] | None = None, flat_only: Mapping[str, Any] | None = None
) -> None:
    """Refuse an unknown method, and options that it would ignore."""
    if method not in ("deep", "flat"):
        raise InputError(f"--method must be deep or flat, not {method}")
    other, unused = ("deep", deep_only) if method == "flat" else ("flat", flat_only)
    for name, value in (unused or {}).items():
        if is_set(value) and not (name == "no_diffuse" or (name == "diffuse" and _is_none(value))):
            raise InputError(f"--{name.replace('_', '-')} needs --method {other}")


def model_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The model's options that were set, once they are known to go together."""
    given = {name: options[name] for name in MODEL_OPTIONS if is_set(options.get(name))}
    if _is_none(given.get("diffuse")):
        del given["diffuse"]
        given["no_diffuse"] = True
    if "no_diffuse" in given and (clash := sorted(given.keys() & {"diffuse", "isotropic"})):
        raise InputError(f"--{clash[0]} {_text(given[clash[0]])}: cannot go with --diffuse none")
    if "known" in given and "model" in given:
        raise InputError("give --known or --model, not both: a saved model already holds its sources")
    if "templates" in given and origin_of(given) is None:
        raise InputError("--templates needs --known or --model")
    return given


def origin_of(given: Mapping[str, Any]) -> Origin | None:
    """The option that names the sky to start from."""
    return "model" if "model" in given else "known" if "known" in given else None


def _text(value: object, form: Callable[[str], str] = str) -> str:
    values = value if isinstance(value, list | tuple) else [value]
    texts = (f"a table of {len(one):,} rows" if isinstance(one, Table) else str(one) for one in values)
    return ", ".join(form(text.partition("\n")[0]) for text in texts)


def describe_background(given: Mapping[str, Any]) -> str | None:
    """The background that these options choose, in words; None if they choose none."""
    if "diffuse" not in given:
        return "estimated from the photons" if "no_diffuse" in given else None
    isotropic = (
        _text(given["isotropic"], os.path.basename) if "isotropic" in given else "no isotropic spectrum"
    )
    return f"diffuse model {_text(given['diffuse'], os.path.basename)}, with {isotropic}"


def model_meta(given: Mapping[str, Any]) -> dict[str, Any]:
    """The model's options, as every output stores them."""
    meta: dict[str, Any] = {"BACKGRND": words} if (words := describe_background(given)) else {}
    meta |= {keyword: _text(given[name]) for name, keyword in _KEYWORDS.items() if name in given}
    return meta | ({"NO_EDISP": True} if "no_dispersion" in given else {})
