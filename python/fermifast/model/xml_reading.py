"""Reading the Fermitools' XML source models."""

import os
import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from ..errors import InputError
from ..io.tables import _read_bytes
from ..runtime import notice
from ..sky.frames import Floats, separation
from . import xml_spectra
from .shapes import Shape
from .sources import Background, Source
from .spectra import USUAL_INDEX, Spectrum, starting_norm
from .templates import USUAL_TEMPLATE_SIZE, Template, file_name, is_file, measure

# The parameters whose `free` attributes decide each of ours.
_GROUPS = {
    "norm": {"prefactor", "integral", "norm", "normalization", "scalefactor"},
    "index": {"index", "index1", "indexs", "alpha"},
    "curvature": {
        "beta",
        "cutoff",
        "expfactor",
        "expfactor2",
        "expfactors",
        "index2",
        "breakvalue",
        "p1",
        "ep",
    },
    "position": {"ra", "dec"},
}
_RADIAL = {"RadialGaussian": ("gaussian", "sigma"), "RadialDisk": ("disk", "radius")}


def source_library(data: bytes, label: str) -> Element | None:
    """The root of an XML model; None for a file that is no XML, or is a VOTable."""
    opening = data[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if not re.match(rb"<(\?|!|source)", opening):
        return None

    def refuse(*_: object) -> None:
        raise InputError(f"{label}: declares XML entities, which a source model may not")

    # The parser decodes the file, so it meets a declaration in whichever encoding.
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    # Otherwise, the declarations after an unknown %name; go unreported. Nothing external is loaded.
    parser.SetParamEntityParsing(expat.XML_PARAM_ENTITY_PARSING_ALWAYS)
    try:
        parser.Parse(data if b"\0" in data[:4] else data.lstrip(), True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(f"{label}: is damaged XML: {error}") from None
    root = builder.close()
    if root.tag.upper().endswith("VOTABLE"):
        return None
    if root.tag != "source_library":
        raise InputError(f"{label}: is XML, but no source model: it has no source_library")
    return root


def read_library(
    library: Element, path: Path, folders: tuple[Path, ...], folders_first: bool
) -> tuple[list[Source], Background | None]:
    """The sources and the diffuse files. `folders_first` prefers `folders` to a template's stated path."""
    sources: list[Source] = []
    cubes: list[str] = []
    isotropic: list[str] = []
    for number, element in enumerate(library.findall("source"), 1):
        name = " ".join(element.get("name", "").split()) or f"source {number}"
        spectrum, spatial = element.find("spectrum"), element.find("spatialModel")
        try:
            if spectrum is None or spatial is None:
                raise InputError("it needs a spectrum and a spatialModel")
            if spatial.get("type") == "MapCubeFunction":
                cubes.append(spatial.get("file", ""))
            elif spatial.get("type") != "ConstantValue":
                stated = tuple(file.parent for file in _places(spatial.get("file", ""), path))
                with np.errstate(all="ignore"):
                    sources += _source(
                        name, element, path, folders + stated if folders_first else stated + folders
                    )
            elif spectrum.get("type") == "FileFunction":
                isotropic.append(spectrum.get("file", ""))
            else:
                notice(f"{path.name}: the isotropic {name} has no file; the run's usual background is used")
        except (InputError, KeyError) as error:
            cause = f"it lacks the parameter {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(f"{path}: {name}: {cause.removeprefix(f'{name}: ')}") from None
    return sources, _background(cubes, isotropic, path)


def _parameters(element: Element) -> dict[str, Floats]:
    values = {}
    for parameter in element.findall("parameter"):
        name = parameter.get("name", "")
        try:
            value = float(parameter.get("value", "")) * float(parameter.get("scale", 1))
        except ValueError:
            raise InputError(f"the value or scale of {name!r} is no number") from None
        values[name.lower()] = np.array(value)
    return values


def _source(name: str, element: Element, path: Path, folders: tuple[Path, ...]) -> list[Source]:
    """The source, unless it cannot be placed."""
    (spectral, *_), (spatial, *_) = element.findall("spectrum"), element.findall("spatialModel")
    kind, p, factor = spatial.get("type", ""), _parameters(spatial), 1.0
    if kind == "SpatialMap":
        template = Template(file_name(spatial.get("file", "")), folders)
        place, named, size = _stated_position(element), _named_position(name), USUAL_TEMPLATE_SIZE
        if template.path is not None:
            # The Fermitools do not normalise a map, so its integral is part of the flux.
            ra, dec, size, factor = measure(template.path)
            is_near = named and separation(*named, ra, dec) < size
            place = place or (named if is_near else (ra, dec))
        if (place := place or named) is None:
            notice(f"{path.name}: {name} is left out: its template {template} is not found; give --templates")
            return []
        shape, factor = Shape("template", max(size, 1e-3), template), factor * float(p.get("prefactor", 1))
    elif kind == "SkyDirFunction" or kind in _RADIAL:
        place = float(p["ra"]), float(p["dec"])
        size = float(p[_RADIAL[kind][1]]) if kind in _RADIAL else 0
        shape = Shape(_RADIAL[kind][0], size) if size else Shape()
    else:
        raise InputError(f"the spatialModel {kind!r} is not supported")
    spectrum = _spectrum(name, spectral, path)
    has_flux = spectrum is not None
    spectrum = spectrum or Spectrum.power_law(float(starting_norm(1000)), USUAL_INDEX)
    free = {
        parameter.get("name", "").lower()
        for parameter in element.iter("parameter")
        if parameter.get("free", "").strip().lower() in ("1", "true")
    }
    fixed = {ours for ours, theirs in _GROUPS.items() if not free & theirs}
    if not has_flux:
        fixed -= {"norm", "index"}
    if spectrum.kind == "pl" and "index" not in fixed:
        fixed -= {"curvature"}
    stated = (
        value.strip() for key, value in element.items() if re.fullmatch(r"assoc(\d|_tev)?", key.lower())
    )
    aliases = tuple(filter(None, dict.fromkeys(stated)))
    spectrum = replace(spectrum, norm=spectrum.norm * factor)
    return [Source(name, *place, spectrum, shape, aliases, fixed=frozenset(fixed), has_flux=has_flux)]


def _spectrum(name: str, element: Element, path: Path) -> Spectrum | None:
    """None, with a notice, if the function cannot be evaluated."""
    stated, p = element.get("type", ""), _parameters(element)
    *wrappers, function = stated.split("::")
    if set(wrappers) - {"ScaleFactor"}:
        notice(f"{path.name}: {name} has the spectrum {stated!r}; only its {function} is used")
    spectrum = xml_spectra.exact(function, p)
    if spectrum is None:
        if formula := xml_spectra.other(function, p):
            dnde = formula(xml_spectra.FITTED_ENERGIES)
        elif function == "FileFunction" and (file := _find(element.get("file", ""), path)):
            dnde = p["normalization"] * _tabulated(file)
        else:
            cause = "whose file is not found" if function == "FileFunction" else "which is unknown"
            notice(f"{path.name}: {name} has the spectrum {stated!r}, {cause}; a free power law is used")
            return None
        spectrum = xml_spectra.nearest(dnde)
        notice(f"{path.name}: {name} has the spectrum {function}; the nearest {spectrum.kind} is used")
    return replace(spectrum, norm=spectrum.norm * float(p.get("scalefactor", 1)))


def _tabulated(file: Path) -> Floats:
    """A file of energies and dN/dE, at the energies of the fit; NaN beyond its range."""
    lines = (line.partition(b"#")[0].split()[:2] for line in _read_bytes(file).splitlines())
    try:
        energies, values = np.array([[float(word) for word in words] for words in lines if words]).T
    except ValueError:
        raise InputError(f"{file} is not two columns of energy and dN/dE") from None
    order = np.argsort(energies)
    x, y = np.log(energies[order]), np.log(values[order])
    return np.exp(np.interp(np.log(xml_spectra.FITTED_ENERGIES), x, y, np.nan, np.nan))


def _stated_position(element: Element) -> tuple[float, float] | None:
    given = {key.lower().removesuffix("j2000"): value for key, value in element.items()}
    try:
        return float(given["ra"]), float(given.get("dec") or given["de"])
    except (KeyError, ValueError):
        return None


def _named_position(name: str) -> tuple[float, float] | None:
    """The middle of the box that a name such as 4FGL J0540.3+2756e truncates to."""
    if not (found := re.search(r"J(\d\d)(\d\d\.\d)([+-])(\d\d)(\d\d)", name)):
        return None
    hours, minutes, sign, degrees, arcminutes = found.groups()
    dec = int(degrees) + (int(arcminutes) + 0.5) / 60
    return 15 * int(hours) + (float(minutes) + 0.05) / 4, -dec if sign == "-" else dec


def _places(stated: str, path: Path) -> list[Path]:
    """Where a file that the model at `path` names may be, with its $(VARIABLES) expanded."""
    variables = re.sub(r"\$\((\w+)\)", r"${\1}", re.sub(r"^~/", "$(HOME)/", stated.strip()))
    file = Path(os.path.expandvars(variables))
    places = [path.parent / file, file, path.parent / file_name(stated)]
    return [place.absolute() for place in places] if stated.strip() else []


def _find(stated: str, path: Path, folder: str | None = None) -> Path | None:
    places = _places(stated, path) + ([Path(folder) / file_name(stated)] if folder else [])
    return next((file for p in places for file in (p, Path(f"{p}.gz")) if is_file(file)), None)


def _background(cubes: list[str], isotropic: list[str], path: Path) -> Background | None:
    def found(files: list[str]) -> list[str]:
        places = {file: _find(file, path, os.environ.get("FERMI_DIFFUSE_DIR")) for file in files}
        for file in (file for file in files if places[file] is None):
            notice(f"{path.name}: {file_name(file)!r} is not found; the run's usual background is used")
        return [str(place) for place in places.values() if place]

    cubes = sorted(cubes, key=lambda file: not re.search("gll|iem|gal", file_name(file).lower()))
    for file in cubes[1:]:
        notice(f"{path.name}: only one map cube is used, so {file_name(file)!r} is left out")
    diffuse, spectra = found(cubes[:1]), found(isotropic)
    return Background(diffuse[0] if diffuse else None, tuple(spectra)) if diffuse or spectra else None
