"""What a source looks like on the sky."""

import os
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from .images import Image, draw
from .templates import Template, template_folders

KINDS = ("point", "gaussian", "disk", "template")


@dataclass(frozen=True)
class Shape:
    """A source's shape.

    Attributes
    ----------
    kind
        ``point``, ``gaussian``, ``disk`` or ``template``. A catalogue's ellipses count as templates.
    size
        Degrees: a Gaussian's sigma, a disk's radius, or the catalogue's size for a template.
    template
        For that kind, the map. It may be given as the path of a FITS image; its `str` is the file's name.

    Examples
    --------
    >>> values, pixel = Shape("disk", 0.5).image(83.6, 22.0)
    >>> values.shape, round(float(values.sum()), 3)
    ((129, 129), 1.0)
    """

    kind: str = "point"
    size: float = 0.0
    template: Template | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"a shape is point, gaussian, disk or template, not {self.kind!r}")
        if not (self.size == 0 if self.kind == "point" else 1e-9 < self.size <= 180):
            raise InputError(f"a {self.kind} cannot have a size of {self.size} degrees")
        if (self.kind == "template") != (self.template is not None):
            raise InputError("a shape needs a template if its kind is template, and only then")
        if isinstance(self.template, str | os.PathLike):
            path = Path(self.template).expanduser().absolute()
            object.__setattr__(
                self, "template", Template(path.name, (path.parent, *template_folders(None, None)))
            )

    def image(self, ra: float, dec: float) -> Image:
        """An extended source at (ra, dec) as (values, the side of a pixel in degrees).

        The values are read-only float32 that sum to 1, in a square of an odd side up to 257 whose middle
        pixel is at (ra, dec). The projection is Lambert's equal-area one, with the first axis rising to
        the north and the second to the east (ICRS).
        """
        if self.template is not None:
            return self.template.image(float(ra), float(dec), self.size)
        if self.kind == "point":
            raise InputError("a point source has no image")
        return draw(self.kind, self.size, self.size, 0.0)
