"""The sky as data: sources with their spectra and shapes, the background, and the files that hold them."""

from .shapes import Shape
from .sky_model import SkyModel
from .sources import Background, Source
from .spectra import Spectrum, ln_shape
from .templates import Template

__all__ = ["Background", "Shape", "SkyModel", "Source", "Spectrum", "Template", "ln_shape"]
