"""The PSF, effective-area and energy-dispersion files of a Fermitools calibration database."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..sky.frames import Floats
from .atomic import PathLike

CM2_PER_M2 = 1e4
# Users point at any level of the Fermitools' tree.
_LEVELS = ("CALDB", "data", "glast", "lat", "bcf")
_CARD, _BLOCK = 80, 2880

_Tables = dict[str, np.ndarray]


@dataclass(frozen=True)
class PsfCells:
    """One event type's PSF: `king` is (cos θ, energy, 5), and `scale` is (c₀, c₁, β)."""

    energy_edges: Floats
    cos_edges: Floats
    king: Floats
    scale: Floats


@dataclass(frozen=True)
class AreaCells:
    """One event type's area in cm², as (cos θ, energy), and the two rows of its efficiency, if it has any."""

    energy_edges: Floats
    cos_edges: Floats
    area: Floats
    efficiency: Floats | None


@dataclass(frozen=True)
class DispersionCells:
    """One event type's energy dispersion.

    Attributes
    ----------
    components
        (2, 5, cos θ, energy): the fraction, σ, skew k, bias b and power p of each of two functions.
    scale
        (cos θ, energy): S at the middle of each cell. The functions take (E′ − E)/(E S).
    """

    energy_edges: Floats
    cos_edges: Floats
    components: Floats
    scale: Floats


def find_tables(folder: PathLike) -> Path | None:
    """The folder at or under `folder` that holds ``psf`` and ``ea``."""
    for depth in range(len(_LEVELS) + 1):
        candidate = Path(folder).expanduser().joinpath(*_LEVELS[depth:])
        try:
            if (candidate / "psf").is_dir() and (candidate / "ea").is_dir():
                return candidate
        except OSError:
            continue
    return None


def response_names(tables: Path, types: tuple[str, ...]) -> list[str]:
    """The responses that have both a PSF and an area for all these event types."""
    names = {path.stem[len("psf_") :].rpartition("_")[0] for path in (tables / "psf").glob("psf_*.fits")}
    return sorted(name for name in names if _has(tables, name, types))


def read_response(tables: Path, name: str, types: tuple[str, ...]) -> tuple[list[PsfCells], list[AreaCells]]:
    """The PSF and the area of each event type."""
    psfs, areas = [], []
    for suffix, extensions in _layout(tables, name, types).items():
        with _opened(tables / "psf" / f"psf_{name}_{suffix}.fits") as hdus:
            psfs += [_psf(hdus, tag, back=kind == "BACK") for kind, tag in extensions.items()]
        with _opened(tables / "ea" / f"aeff_{name}_{suffix}.fits") as hdus:
            areas += [_area(hdus, tag) for tag in extensions.values()]
    for cells in (psfs, areas):
        _check_grids(tables, name, cells)
    return psfs, areas


def read_dispersion(tables: Path, name: str, types: tuple[str, ...]) -> list[DispersionCells] | None:
    """The energy dispersion of each event type of a Pass 8 response; None if the CALDB lacks its files."""
    cells = []
    for suffix, extensions in _layout(tables, name, types).items():
        path = tables / "edisp" / f"edisp_{name}_{suffix}.fits"
        if not path.is_file():
            return None
        with _opened(path) as hdus:
            cells += [_dispersion(hdus, tag) for tag in extensions.values()]
    _check_grids(tables, name, cells)
    return cells


def _check_grids(tables: Path, name: str, cells: Sequence[PsfCells | AreaCells | DispersionCells]) -> None:
    if len({(one.energy_edges.tobytes(), one.cos_edges.tobytes()) for one in cells}) > 1:
        raise InputError(f"{tables}: the event types of {name} are tabulated on different grids")


def _layout(tables: Path, name: str, types: tuple[str, ...]) -> dict[str, dict[str, str]]:
    """For each file's suffix, the types in it and the ending of their extensions' names."""
    joint = "FB" if "FRONT" in types else "PSF"
    if (tables / "psf" / f"psf_{name}_{joint}.fits").is_file():
        return {joint: {kind: f"_{kind}" for kind in types}}
    return {kind.lower() if joint == "FB" else kind: {kind: ""} for kind in types}


def _has(tables: Path, name: str, types: tuple[str, ...]) -> bool:
    return all(
        (tables / "psf" / f"psf_{name}_{suffix}.fits").is_file()
        and (tables / "ea" / f"aeff_{name}_{suffix}.fits").is_file()
        for suffix in _layout(tables, name, types)
    )


@contextmanager
def _opened(path: Path) -> Iterator[_Tables]:
    try:
        with np.errstate(all="ignore"):
            yield _float_tables(path.read_bytes())
    except KeyError as error:
        raise InputError(f"{path}: is not a usable LAT response file: it lacks {error.args[0]}") from error
    except (OSError, IndexError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: is not a usable LAT response file: {error}") from error


def _float_tables(content: bytes) -> _Tables:
    """The tables of a FITS file that hold only floats, by name.

    Every run loads a response, and astropy takes 0.1 s to open its two dozen extensions.
    """
    if not content.startswith(b"SIMPLE  ="):
        raise ValueError("it is not FITS")
    tables, offset = {}, 0
    while offset == 0 or content.startswith(b"XTENSION=", offset):
        header = {}
        while (card := content[offset : offset + _CARD].decode("latin-1"))[:8] != "END     ":
            if not card:
                raise ValueError("it is truncated")
            header[card[:8].strip()] = card[10:].partition("/")[0].strip("' ")
            offset += _CARD
        offset += _BLOCK - offset % _BLOCK
        axes = [int(header[f"NAXIS{axis + 1}"]) for axis in range(int(header["NAXIS"]))]
        size = abs(int(header["BITPIX"])) // 8 * math.prod(axes or [0]) + int(header.get("PCOUNT", 0))
        if not 0 <= size <= len(content) - offset:
            raise ValueError("it is truncated")
        columns = range(1, int(header.get("TFIELDS", 0)) + 1)
        forms = [re.fullmatch(r"(\d*)([ED])", header[f"TFORM{column}"]) for column in columns]
        if forms and all(forms):
            row = [
                (header[f"TTYPE{column}"].upper(), ">f4" if form[2] == "E" else ">f8", (int(form[1] or 1),))
                for column, form in zip(columns, filter(None, forms), strict=True)
            ]
            tables[header["EXTNAME"].upper()] = np.frombuffer(content[offset : offset + size], row, axes[1])
        offset += size + -size % _BLOCK
    return tables


def _edges(row: np.void, axis: str) -> Floats:
    edges = np.append(row[f"{axis}_LO"], row[f"{axis}_HI"][-1]).astype(float)
    if len(edges) < 3 or not (np.all(np.diff(edges) > 0) and np.isfinite(edges[-1])):
        raise ValueError(f"{axis}_LO does not increase")
    if axis == "ENERG" and edges[0] <= 0:
        raise ValueError("its energies are not positive")
    return edges


def _psf(hdus: _Tables, tag: str, back: bool) -> PsfCells:
    row = hdus[f"RPSF{tag}"][0]
    energy_edges, cos_edges = _edges(row, "ENERG"), _edges(row, "CTHETA")
    tail, sigma_core, gamma_core, sigma_tail, gamma_tail = (
        row[name].astype(float).reshape(len(cos_edges) - 1, len(energy_edges) - 1)
        for name in ("NTAIL", "SCORE", "GCORE", "STAIL", "GTAIL")
    )
    fraction = 1 / (1 + tail * sigma_tail**2 / sigma_core**2)
    scale = np.ravel(hdus[f"PSF_SCALING_PARAMS{tag}"][0]["PSFSCALE"]).astype(float)
    if len(scale) == 5:
        scale = scale[[2, 3, 4] if back else [0, 1, 4]]
    if len(scale) != 3 or not (scale[0] > 0 and 0 <= scale[1] < 1 and -2 < scale[2] < 0 and scale[0] < 1):
        raise ValueError("PSFSCALE is not (c0, c1, beta)")
    king = np.stack([fraction, sigma_core, gamma_core, sigma_tail, gamma_tail], axis=-1)
    if not (
        np.isfinite(king).all() and (king[..., 1:] > 0).all() and ((fraction >= 0) & (fraction <= 1)).all()
    ):
        raise ValueError("its King parameters are not all finite and positive")
    return PsfCells(energy_edges, cos_edges, king, scale)


def _area(hdus: _Tables, tag: str) -> AreaCells:
    row = hdus[f"EFFECTIVE AREA{tag}"][0]
    energy_edges, cos_edges = _edges(row, "ENERG"), _edges(row, "CTHETA")
    area = CM2_PER_M2 * row["EFFAREA"].astype(float).reshape(len(cos_edges) - 1, len(energy_edges) - 1)
    if not (np.isfinite(area).all() and area.min() >= 0 and area.max() > 0):
        raise ValueError("EFFAREA is not finite and positive")
    efficiency = None
    if f"EFFICIENCY_PARAMS{tag}" in hdus:
        rows = hdus[f"EFFICIENCY_PARAMS{tag}"]["EFFICIENCY_PARS"].astype(float).reshape(-1, 2, 6)
        efficiency = rows[0]
        if not np.isfinite(efficiency).all():
            raise ValueError("EFFICIENCY_PARS is not finite")
    return AreaCells(energy_edges, cos_edges, area, efficiency)


def _dispersion(hdus: _Tables, tag: str) -> DispersionCells:
    row = hdus[f"ENERGY DISPERSION{tag}"][0]
    energy_edges, cos_edges = _edges(row, "ENERG"), _edges(row, "CTHETA")
    names = (("F", "S1", "K1", "BIAS", "PINDEX1"), ("F", "S2", "K2", "BIAS2", "PINDEX2"))
    components = np.array([[row[name] for name in part] for part in names], dtype=float)
    components = components.reshape(2, 5, len(cos_edges) - 1, len(energy_edges) - 1)
    components[1, 0] = 1 - components[0, 0]
    fraction, sigma, skew, _, power = components.swapaxes(0, 1)
    in_range = (fraction >= 0) & (sigma > 0) & (skew > 0) & (power > 0.01) & (power < 50)
    if not (np.isfinite(components).all() and in_range.all()):
        raise ValueError("its dispersion parameters are not all finite and in range")
    s0, s1, s2, s3, s4, s5 = np.ravel(hdus[f"EDISP_SCALING_PARAMS{tag}"][0]["EDISPSCALE"]).astype(float)
    log, cos = (
        np.log10(energy_edges[1:] * energy_edges[:-1]) / 2,
        (cos_edges[1:] + cos_edges[:-1])[:, None] / 2,
    )
    scale = s0 * log**2 + s1 * cos**2 + s2 * log + s3 * cos + s4 * log * cos + s5
    if not ((scale > 0) & (scale < 10)).all():
        raise ValueError("EDISPSCALE does not give a positive width in every cell")
    return DispersionCells(energy_edges, cos_edges, components, scale)
