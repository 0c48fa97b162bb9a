"""The file of a saved sky model. docs/formats.md describes the format."""

import hashlib
import json
import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .images import MAX_HALF_WIDTH, Image
from .shapes import Shape
from .sources import Background, Source
from .spectra import Spectrum
from .templates import Stored, Template

Parts = tuple[list[Source], Background | None, dict[str, Any]]

MAGIC = b"\x89fermifast sky\r\n"
VERSION = 1
_OPENING = struct.Struct(f"<{len(MAGIC)}sQQ")  # then the version, and the length of the JSON
_DIGEST_BYTES = 32
_TYPES = {np.dtype(code).newbyteorder("<").str for code in "?bBhHiIqQefdFD"}
_NUMBERS = ("ra", "dec", "r95", "ts", "psf_widening")


def is_saved(data: bytes) -> bool:
    """Whether a file opens as a saved model does, but for a few damaged bytes."""
    return sum(a == b for a, b in zip(data, MAGIC, strict=False)) >= len(MAGIC) - 4


def write(
    path: Path, sources: Sequence[Source], background: Background | None, meta: Mapping[str, Any]
) -> None:
    """Write a model, with the images of its templates."""
    blocks: list[np.ndarray] = []

    def put(values: np.ndarray) -> dict[str, Any]:
        values = np.asarray(values)
        block = values.astype(values.dtype.newbyteorder("<"), order="C", copy=False)
        if block.dtype.str not in _TYPES:
            raise InputError(f"a saved model holds arrays of numbers, not of {values.dtype}")
        blocks.append(block.reshape(-1).view(np.uint8))
        return {"dtype": block.dtype.str, "shape": block.shape, "offset": sum(map(len, blocks[:-1]))}

    def entry(source: Source) -> dict[str, Any]:
        shape: dict[str, Any] = {"kind": source.shape.kind, "size": source.shape.size}
        if source.shape.template is not None:
            values, pixel = source.shape.image(source.ra, source.dec)
            shape |= {"template": source.shape.template.name, "pixel": pixel, "image": put(values)}
        numbers = {key: value if math.isfinite(value := getattr(source, key)) else None for key in _NUMBERS}
        flags = {"is_new": bool(source.is_new), "has_flux": bool(source.has_flux)}
        lists = {"aliases": source.aliases, "fixed": sorted(source.fixed)}
        return (
            {"name": source.name, **numbers, "spectrum": asdict(source.spectrum), "shape": shape}
            | lists
            | flags
        )

    content: dict[str, Any] = {"sources": list(map(entry, sources)), "background": None, "meta": dict(meta)}
    if background is not None:
        content["background"] = {
            "diffuse": background.diffuse and str(background.diffuse),
            "isotropic": list(map(str, background.isotropic)),
            "arrays": {name: put(values) for name, values in background.arrays.items()},
        }
    text = json.dumps(content, default=_plain).encode()
    opening, digest = _OPENING.pack(MAGIC, VERSION, len(text)), hashlib.sha256()
    with path.open("wb") as file:
        for piece in (memoryview(opening + text), *(block.data for block in blocks)):
            digest.update(piece)
            file.write(piece)
        file.write(digest.digest())


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(f"a saved model's meta must be JSON, and cannot hold a {type(value).__name__}")


def decode(data: bytes, label: str) -> Parts:
    """The inverse of `write`."""
    if len(data) < _OPENING.size + _DIGEST_BYTES:
        raise InputError(f"{label}: the saved model is cut short")
    _, version, length = _OPENING.unpack_from(data)
    body = memoryview(data)[:-_DIGEST_BYTES]
    is_whole = hashlib.sha256(body).digest() == data[-_DIGEST_BYTES:]
    if version > VERSION:
        raise InputError(
            f"{label}: is {'' if is_whole else 'damaged, or '}a saved model of format {version}, and this "
            f"fermifast reads up to {VERSION}; use a newer fermifast"
        )
    if not is_whole or version < 1:
        raise InputError(f"{label}: the saved model is damaged or cut short: its checksum is wrong")
    try:
        content = json.loads(bytes(body[_OPENING.size :][:length]))
        blocks = body[_OPENING.size + length :]
        sources = [_source(entry, blocks) for entry in _typed(content["sources"], list)]
        return sources, _background(content["background"], blocks), _typed(content["meta"], dict)
    except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(f"{label}: the saved model is damaged: {cause[:200]}") from None


def _typed(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{value!r:.40} is of the wrong type")
    return value


def _number(value: Any) -> float:
    return math.nan if value is None else float(_typed(value, int | float))


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(_typed(value, str) for value in _typed(values, list))


def _array(entry: Any, blocks: memoryview) -> np.ndarray:
    shape = [_typed(length, int) for length in _typed(entry["shape"], list)]
    if entry["dtype"] not in _TYPES or min(shape, default=0) < 0:
        raise ValueError("an array has an impossible type or shape")
    return np.frombuffer(blocks, entry["dtype"], math.prod(shape), entry["offset"]).reshape(shape).copy()


def _source(entry: Any, blocks: memoryview) -> Source:
    numbers, shape = {key: _number(entry[key]) for key in _NUMBERS}, entry["shape"]
    template = None
    if shape["kind"] == "template":
        image = _image(_array(shape["image"], blocks), _number(shape["pixel"]))
        template = Template(
            _typed(shape["template"], str), stored=Stored(image, numbers["ra"], numbers["dec"])
        )
    if math.isnan(numbers["psf_widening"]):
        raise ValueError("a source has no psf_widening")
    spectrum = (_number(entry["spectrum"][key]) for key in ("norm", "index", "pivot", "beta", "exp_index"))
    return Source(
        name=_typed(entry["name"], str),
        spectrum=Spectrum(entry["spectrum"]["kind"], *spectrum),
        shape=Shape(shape["kind"], _number(shape["size"]), template),
        aliases=_texts(entry["aliases"]),
        fixed=frozenset(_texts(entry["fixed"])),
        is_new=_typed(entry["is_new"], bool),
        has_flux=_typed(entry["has_flux"], bool),
        **numbers,
    )


def _image(values: np.ndarray, pixel: float) -> Image:
    is_square = values.shape in {(2 * half + 1,) * 2 for half in range(1, MAX_HALF_WIDTH + 1)}
    if not (is_square and values.dtype == np.float32 and 1e-12 < pixel < 180):
        raise ValueError("a template's image has an impossible size or type")
    if not (((values >= 0) & (values <= 1)).all() and abs(values.sum() - 1) < 1e-3):
        raise ValueError("a template's image does not sum to 1")
    values.flags.writeable = False
    return Image(values, pixel)


def _background(entry: Any, blocks: memoryview) -> Background | None:
    if entry is None:
        return None
    arrays = {name: _array(array, blocks) for name, array in _typed(entry["arrays"], dict).items()}
    return Background(_typed(entry["diffuse"], str | None), _texts(entry["isotropic"]), arrays)
