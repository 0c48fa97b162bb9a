"""`SkyModel`: the sources of a field and its background."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Column, Table

from ..errors import InputError
from ..io.atomic import PathLike, atomic_output, check_output
from ..runtime import running
from ..sky.names import name_key
from ..sky.region import Region, parse_region
from . import saved
from .reading import read_parts
from .sources import PARAMETERS, Background, Source, check_parameters
from .writing import exportable, write_model

if TYPE_CHECKING:
    from gammapy.modeling.models import Models


class SkyModel:
    """Sources with their spectra and shapes, and the diffuse background.

    Attributes
    ----------
    sources : tuple of Source
    background : Background or None
    meta : dict
        The cuts that the model was fitted with. Empty if it was not fitted.

    Examples
    --------
    >>> from fermifast import SkyModel, Source, Spectrum
    >>> model = SkyModel([Source("Mkn 421", 166.114, 38.209, Spectrum.power_law(2e-11, 1.8))])
    >>> model.fix("mrk421", "index")
    >>> model["Mrk 421"].fixed
    frozenset({'index'})
    """

    def __init__(
        self,
        sources: Iterable[Source] = (),
        background: Background | None = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        self.sources = tuple(sources)
        self.background = background
        self.meta = dict(meta or {})
        if not all(isinstance(source, Source) for source in self.sources):
            raise InputError("a SkyModel is made of Source objects; SkyModel.read takes a file or a table")

    @classmethod
    def read(cls, source: "PathLike | Table | SkyModel", *, templates: PathLike | None = None) -> "SkyModel":
        """Read a saved model, a LAT catalogue, Fermitools XML, one of our catalogues or a list of positions.

        Parameters
        ----------
        source : path, Table or SkyModel
            ``"4fgl"`` names the fetched catalogue. A model is copied.
        templates : path, optional
            The folder of the spatial templates. By default they are looked for among the fetched ones, in
            ``$LATEXTDIR`` and beside the file.
        """
        if isinstance(source, SkyModel):
            return cls(source.sources, source.background, source.meta)
        return cls(*read_parts(source, templates))

    def __len__(self) -> int:
        return len(self.sources)

    def __iter__(self) -> Iterator[Source]:
        return iter(self.sources)

    def __contains__(self, name: object) -> bool:
        return bool(self._rows(name.name if isinstance(name, Source) else str(name)))

    def __getitem__(self, name: str | int) -> Source:
        if not isinstance(name, str):
            return self.sources[name]
        found = [self.sources[row] for row in self.find(name)]
        if len(found) > 1:
            raise InputError(f"{name!r} names several sources: {', '.join(source.name for source in found)}")
        return found[0]

    def __repr__(self) -> str:
        background = "" if self.background is None else " and a background"
        return f"<SkyModel of {len(self):,} source{'' if len(self) == 1 else 's'}{background}>"

    def __str__(self) -> str:
        table = self.to_table()[
            "name", "ra", "dec", "spectrum", "dnde", "alpha", "pivot_energy", "shape", "fixed"
        ]
        lines = [repr(self)[1:-1], *(table.pformat(max_lines=30, max_width=-1) if len(self) else [])]
        if self.background is not None:
            lines += [f"Diffuse: {self.background.diffuse}"] if self.background.diffuse else []
            lines += [f"Isotropic: {file}" for file in self.background.isotropic]
        return "\n".join(lines)

    def find(self, name: str) -> list[int]:
        """The rows with this name, or else with this association. Case and spaces are ignored; Mkn is Mrk."""
        if rows := self._rows(name):
            return rows
        names = {name_key(known): known for source in self for known in (*source.aliases, source.name)}
        key = name_key(name)
        close = [known for known in names if len(key) > 2 and key in known][:3]
        close = close or difflib.get_close_matches(key, names, cutoff=0.7)
        hint = f"; did you mean {' or '.join(repr(names[known]) for known in close)}?" if close else ""
        raise InputError(f"no row is named {name!r}{hint}")

    def _rows(self, name: str) -> list[int]:
        if not (key := name_key(name)):
            return []
        own = [row for row, source in enumerate(self) if name_key(source.name) == key]
        # 4FGL has Geminga Pulsar and Vela Pulsar.
        for alias in (key, f"{key}pulsar"):
            own = own or [row for row, source in enumerate(self) if alias in map(name_key, source.aliases)]
        if own or not re.match(r"j\d", key):
            return own
        # A designation without its catalogue's prefix.
        return [row for row, source in enumerate(self) if name_key(source.name).endswith(key)]

    def add(self, source: Source) -> None:
        """Add a source, whose name must be new."""
        if not isinstance(source, Source):
            raise InputError(f"add takes a Source, not {source!r:.60}")
        if any(name_key(other.name) == name_key(source.name) for other in self):
            raise InputError(f"the model already has a source named {source.name!r}")
        self.sources += (source,)

    def remove(self, name: str) -> None:
        """Remove the sources that `find` gives."""
        rows = self.find(name)
        self.sources = tuple(source for row, source in enumerate(self) if row not in rows)

    def fix(self, name: str | None = None, *parameters: str) -> None:
        """Keep a fit from changing ``norm``, ``index``, ``curvature`` or ``position``.

        With no parameters, all four are fixed. With no name, those of every source are.
        """
        self._set_fixed(name, parameters, True)

    def free(self, name: str | None = None, *parameters: str) -> None:
        """Undo `fix`, with the same arguments."""
        self._set_fixed(name, parameters, False)

    def _set_fixed(self, name: str | None, parameters: tuple[str, ...], fix: bool) -> None:
        chosen = check_parameters(frozenset(parameters)) or PARAMETERS
        sources = list(self)
        for row in range(len(self)) if name is None else self.find(name):
            fixed = sources[row].fixed
            sources[row] = replace(sources[row], fixed=fixed | chosen if fix else fixed - chosen)
        self.sources = tuple(sources)

    def within(self, region: str | Region, margin: float = 0.0) -> "SkyModel":
        """A new model of the sources that reach to within `margin` degrees of a region.

        An extended source reaches as far as its size, and a Gaussian two sigmas. No template is read.
        """
        ra, dec = np.array([(source.ra, source.dec) for source in self]).reshape(-1, 2).T
        reach = np.array([s.shape.size * (2 if s.shape.kind == "gaussian" else 1) for s in self])
        rows = np.flatnonzero(parse_region(region).edge_distance(ra, dec) >= -(margin + reach))
        return SkyModel([self.sources[row] for row in rows], self.background, self.meta)

    def to_table(self) -> Table:
        """One row for each source, under the names of a catalogue's columns."""
        columns = [
            Column([value(source) for source in self], name, kind, description=text, unit=unit, format=style)
            for name, value, kind, unit, style, text in _COLUMNS
        ]
        return Table(columns, copy=False)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the whole model, with its templates, as one file that `read` takes."""
        check_model_output(path, overwrite)
        with atomic_output(path, overwrite) as scratch:
            saved.write(scratch, self.sources, self.background, self.meta)

    def to_xml(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a model for the Fermitools. Templates that have no file are written beside it."""
        with running():
            write_model(exportable(self), self.background, path, overwrite)

    def to_gammapy(self) -> "Models":
        """The sources as gammapy's models, with what is fixed frozen. The background is left out."""
        try:
            from .gammapy_models import convert
        except ImportError as error:
            raise ImportError(f"to_gammapy needs `pip install 'fermifast[gammapy]'` ({error})") from error
        with running():
            return convert(exportable(self))


def check_model_output(path: PathLike, overwrite: bool) -> None:
    """Refuse a file that `SkyModel.save` would not write."""
    if Path(path).suffix.lower() == ".xml":
        raise InputError(f"{path}: a saved model is not XML; give another suffix, and export it afterwards")
    check_output(path, overwrite)


_COLUMNS: tuple[tuple[str, Any, type, str | None, str | None, str], ...] = (
    ("name", lambda s: s.name, str, None, None, "Name"),
    ("ra", lambda s: s.ra, float, "deg", ".4f", "Right ascension (ICRS)"),
    ("dec", lambda s: s.dec, float, "deg", ".4f", "Declination (ICRS)"),
    ("r95", lambda s: s.r95, float, "deg", ".4f", "Radius of the 95% error circle"),
    ("ts", lambda s: s.ts, float, None, ".1f", "Test statistic"),
    ("spectrum", lambda s: s.spectrum.kind, str, None, None, "pl, lp or plec"),
    (
        "dnde",
        lambda s: s.spectrum.norm if s.has_flux else np.nan,
        float,
        "cm-2 s-1 MeV-1",
        ".3e",
        "At pivot_energy",
    ),
    ("alpha", lambda s: s.spectrum.index, float, None, ".3f", "Photon index at pivot_energy"),
    ("beta", lambda s: s.spectrum.beta, float, None, ".3f", "Half the curvature at pivot_energy"),
    ("exp_index", lambda s: s.spectrum.exp_index, float, None, ".3f", "Exponent of the cut-off"),
    (
        "pivot_energy",
        lambda s: s.spectrum.pivot,
        float,
        "MeV",
        ".1f",
        "Energy at which the spectrum is given",
    ),
    ("shape", lambda s: s.shape.kind, str, None, None, "point, gaussian, disk or template"),
    ("extension", lambda s: s.shape.size, float, "deg", ".3f", "Sigma, radius, or a template's size"),
    ("template", lambda s: str(s.shape.template or ""), str, None, None, "File name of the template"),
    ("fixed", lambda s: ",".join(sorted(s.fixed)), str, None, None, "What a fit leaves alone"),
    ("aliases", lambda s: "; ".join(s.aliases), str, None, None, "Associations"),
)
