"""Source models for other programs: the Fermitools' XML, and the `model` block of fermipy's YAML.

In both, a parameter's physical value is `value` times `scale`, and its bounds apply to `value`.
"""

import json
import math
import re
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from xml.etree import ElementTree

from ..io.atomic import PathLike, atomic_output, check_output
from ..runtime import notice
from .images import R68_OVER_SIGMA, as_hdu
from .shapes import Shape
from .sources import Background, Source
from .spectra import starting_norm
from .templates import measure

# The function, its size's name, and the radius that holds 68%, which fermipy takes, over that size.
_RADIAL = {
    "gaussian": ("RadialGaussian", "Sigma", R68_OVER_SIGMA),
    "disk": ("RadialDisk", "Radius", math.sqrt(0.68)),
}
# A source, and the path of its map if it has one.
_Entry = tuple[Source, str | None]


@dataclass(frozen=True)
class _Parameter:
    name: str
    value: float
    low: float
    high: float
    scale: float = 1.0
    free: bool = False


def exportable(sources: Iterable[Source]) -> list[Source]:
    """The sources with distinct, printable names, with fluxes, and with stand-ins for missing templates."""
    taken, result = {"galdiff", "isodiff"}, []
    for source in sources:
        name = base = "".join(c if c.isprintable() else " " for c in source.name).strip() or "source"
        repeat = 1
        # fermipy tells names apart without case or spaces.
        while (key := "".join(name.lower().split())) in taken:
            repeat += 1
            name = f"{base}_{repeat}"
        taken.add(key)
        spectrum, shape, fixed = source.spectrum, source.shape, source.fixed
        if not source.has_flux:
            spectrum, fixed = replace(spectrum, norm=float(starting_norm(spectrum.pivot))), fixed - {"norm"}
        outline = shape.template and shape.template.stand_in(shape.size)
        if outline and outline.major == outline.minor:
            shape = Shape(outline.form, outline.major)
        result.append(replace(source, name=name, spectrum=spectrum, shape=shape, fixed=fixed))
    if guessed := sum(not source.has_flux for source in result):
        notice(
            f"{guessed:,} of {len(result):,} sources have no flux; their prefactor is only a starting value"
        )
    return result


def write_model(
    sources: list[Source],
    background: Background | None,
    path: PathLike,
    overwrite: bool,
    *,
    fermipy: bool = False,
) -> None:
    """Write sources from `exportable`. A map that has no normalised file is written beside them."""
    path, background = check_output(path, overwrite), background or Background()
    if background.arrays and not background.diffuse:
        notice("the background that was estimated from the photons is not exported; add a diffuse model")
    if len(background.isotropic) > 1:
        notice("the isotropic spectra are left out: the model has several, and the file takes one")
    isotropic = background.isotropic[0] if len(background.isotropic) == 1 else None
    with ExitStack() as outputs:
        scratch, entries = outputs.enter_context(atomic_output(path, overwrite)), []
        for number, source in enumerate(sources, 1):
            template = source.shape.template
            file = template and template.path
            if template and not (file and abs(measure(file).integral - 1) < 0.01):
                label = re.sub(r"[^\w+.-]|\.fits?(\.gz)?$", "", template.name, flags=re.ASCII)[:60] or "map"
                file = path.absolute().with_name(f"{path.stem}-{number}-{label}.fits")
                hdu = as_hdu(source.shape.image(source.ra, source.dec), source.ra, source.dec)
                hdu.writeto(outputs.enter_context(atomic_output(file, overwrite)))
            entries.append((source, str(file) if file else None))
        scratch.write_bytes((_fermipy if fermipy else _fermitools)(entries, background.diffuse, isotropic))


def _spectrum(source: Source) -> tuple[str, list[_Parameter]]:
    """The function's name and parameters. The Index of a falling spectrum is negative, but not its alpha."""
    spectrum, fixed = source.spectrum, source.fixed
    norm, index, beta, energy, b = (
        spectrum.norm,
        spectrum.index,
        spectrum.beta,
        spectrum.pivot,
        spectrum.exp_index,
    )
    decade = 10.0 ** math.floor(math.log10(max(norm, 1e-300))) if norm else 1e-12
    value = norm / decade
    level = _Parameter("Prefactor", value, min(value, 1e-5), 1e5, decade, "norm" not in fixed)
    slope = _Parameter("Index", index, min(0, index - 1), max(5, index + 1), -1.0, "index" not in fixed)
    pivot = _Parameter("Scale", energy, min(30, energy), max(5e6, energy))

    def bend(name: str, value: float) -> _Parameter:
        return _Parameter(name, value, min(-2, value - 1), max(2, value + 1), free="curvature" not in fixed)

    if spectrum.kind == "pl":
        return "PowerLaw", [level, slope, pivot]
    if not b:
        alpha = replace(slope, name="alpha", scale=1.0)
        return "LogParabola", [
            replace(level, name="norm"),
            alpha,
            bend("beta", beta),
            replace(pivot, name="Eb"),
        ]
    exponent = _Parameter("Index2", b, min(0, b), max(2, b))
    return "PLSuperExpCutoff4", [
        level,
        replace(slope, name="IndexS"),
        pivot,
        bend("ExpfactorS", 2 * beta),
        exponent,
    ]


def _fermitools(entries: list[_Entry], diffuse: str | None, isotropic: str | None) -> bytes:
    library = ElementTree.Element("source_library", title="fermifast sources")

    def add(parent: ElementTree.Element, tag: str, parameters: list[_Parameter], **attributes: str) -> None:
        element = ElementTree.SubElement(parent, tag, attributes)
        for p in parameters:
            numbers = {"value": p.value, "scale": p.scale, "min": p.low, "max": p.high}
            text = {key: f"{number:.9g}" for key, number in numbers.items()}
            ElementTree.SubElement(element, "parameter", {"name": p.name, **text, "free": str(int(p.free))})

    for entry, file in entries:
        shape, (function, parameters) = entry.shape, _spectrum(entry)
        kind = "PointSource" if shape.kind == "point" else "DiffuseSource"
        source = ElementTree.SubElement(library, "source", name=entry.name, type=kind)
        add(source, "spectrum", parameters, type=function)
        place = [_Parameter("RA", entry.ra, -360, 360), _Parameter("DEC", entry.dec, -90, 90)]
        if file:
            source.attrib |= {p.name: f"{p.value:.9g}" for p in place}
            level = [_Parameter("Prefactor", 1, 1e-3, 1e3)]
            add(source, "spatialModel", level, type="SpatialMap", file=file, map_based_integral="true")
        elif shape.kind in _RADIAL:
            function, name, _ = _RADIAL[shape.kind]
            add(
                source,
                "spatialModel",
                [*place, _Parameter(name, shape.size, 0, max(10, shape.size))],
                type=function,
            )
        else:
            add(source, "spatialModel", place, type="SkyDirFunction")
    if diffuse:
        source = ElementTree.SubElement(library, "source", name="galdiff", type="DiffuseSource")
        tilt = [_Parameter("Index", 0, -1, 1), _Parameter("Scale", 1000, 50, 5000)]
        add(source, "spectrum", [_Parameter("Prefactor", 1, 0.01, 100, free=True), *tilt], type="PowerLaw")
        add(
            source,
            "spatialModel",
            [_Parameter("Normalization", 1, 1e-3, 1e3)],
            type="MapCubeFunction",
            file=diffuse,
        )
    if isotropic:
        source = ElementTree.SubElement(library, "source", name="isodiff", type="DiffuseSource")
        level = [_Parameter("Normalization", 1, 0.01, 100, free=True)]
        add(source, "spectrum", level, type="FileFunction", file=isotropic, apply_edisp="false")
        add(source, "spatialModel", [_Parameter("Value", 1, 0, 10)], type="ConstantValue")
    ElementTree.indent(library)
    # Character references keep the file ASCII, whatever the names.
    return b'<?xml version="1.0" ?>\n' + ElementTree.tostring(library, encoding="us-ascii") + b"\n"


def _fermipy(entries: list[_Entry], diffuse: str | None, isotropic: str | None) -> bytes:
    lines = ["model:"]
    lines += [
        f"  {key}: {_quoted(file)}" for key, file in (("galdiff", diffuse), ("isodiff", isotropic)) if file
    ]
    lines.append("  sources:" if entries else "  sources: []")
    for source, file in entries:
        shape, (function, parameters) = source.shape, _spectrum(source)
        items = {"ra": f"{source.ra:.6f}", "dec": f"{source.dec:.6f}", "SpatialModel": "PointSource"}
        if file:
            items |= {"SpatialModel": "SpatialMap", "Spatial_Filename": _quoted(file)}
        elif shape.kind in _RADIAL:
            name, _, r68 = _RADIAL[shape.kind]
            items |= {"SpatialModel": name, "SpatialWidth": _yaml_float(r68 * shape.size)}
        items["SpectrumType"] = function
        for p in parameters:
            numbers = {"value": p.value, "scale": p.scale, "min": p.low, "max": p.high}
            pairs = ", ".join(f"{key}: {_yaml_float(number)}" for key, number in numbers.items())
            items[p.name] = f"{{{pairs}}}"
        lines += [
            f"    - name: {_quoted(source.name)}",
            *(f"      {key}: {text}" for key, text in items.items()),
        ]
    return ("\n".join(lines) + "\n").encode()


def _quoted(text: str) -> str:
    return json.dumps(str(text), ensure_ascii=False)


def _yaml_float(number: float) -> str:
    """YAML 1.1 reads 1e-13 as text; a float needs its point."""
    mantissa, e, exponent = f"{number:.9g}".partition("e")
    return f"{mantissa}{'' if '.' in mantissa else '.0'}{e}{exponent}"
