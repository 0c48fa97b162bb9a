"""From Fermi-LAT photon files to a gamma-ray source catalogue in seconds.

The names in ``__all__`` are the public interface; the modules behind them are not.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

# Names load on first use, so that `fermifast --help` does not wait for astropy.
if _TYPE_CHECKING:
    from . import figures as figures
    from ._core import __version__ as __version__
    from .biases.bootstrapping import bootstrap as bootstrap
    from .biases.injection import inject as inject
    from .biases.null_skies import null as null
    from .biases.selection import SelectionFunction as SelectionFunction
    from .comparison.comparing import compare as compare
    from .comparison.exporting import export as export
    from .comparison.merging import merge as merge
    from .demonstration import demo as demo
    from .download.fetching import fetch as fetch
    from .errors import InputError as InputError
    from .estimators.sed import sed as sed
    from .estimators.stack import stack as stack
    from .exposure_map import exposure as exposure
    from .model.shapes import Shape as Shape
    from .model.sky_model import SkyModel as SkyModel
    from .model.sources import Background as Background
    from .model.sources import Source as Source
    from .model.spectra import Spectrum as Spectrum
    from .photon_index import Index as Index
    from .photon_index import index as index
    from .reporting.building import report as report
    from .search.detection import detect as detect
    from .search.fitting import fit as fit
    from .search.probing import probe as probe
    from .search.probing import weights as weights
    from .simulation.sky import simulate as simulate
    from .summary import info as info
    from .variability.catalogues import slices as slices
    from .variability.flaring import flares as flares
    from .variability.light_curves import lightcurve as lightcurve

_HOMES = {
    "Background": "model.sources",
    "Index": "photon_index",
    "InputError": "errors",
    "SelectionFunction": "biases.selection",
    "Shape": "model.shapes",
    "SkyModel": "model.sky_model",
    "Source": "model.sources",
    "Spectrum": "model.spectra",
    "__version__": "_core",
    "bootstrap": "biases.bootstrapping",
    "compare": "comparison.comparing",
    "demo": "demonstration",
    "detect": "search.detection",
    "export": "comparison.exporting",
    "exposure": "exposure_map",
    "fetch": "download.fetching",
    "figures": "figures",
    "fit": "search.fitting",
    "flares": "variability.flaring",
    "index": "photon_index",
    "info": "summary",
    "inject": "biases.injection",
    "lightcurve": "variability.light_curves",
    "merge": "comparison.merging",
    "null": "biases.null_skies",
    "probe": "search.probing",
    "report": "reporting.building",
    "sed": "estimators.sed",
    "simulate": "simulation.sky",
    "slices": "variability.catalogues",
    "stack": "estimators.stack",
    "weights": "search.probing",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'fermifast' has no attribute {name!r}")
    home = _import_module(f".{_HOMES[name]}", __name__)
    value = globals()[name] = home if _HOMES[name] == name else getattr(home, name)
    return value


def __dir__() -> list[str]:
    return __all__
