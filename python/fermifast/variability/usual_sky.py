"""The baseline of a watch on the sky: known sources at their usual fluxes, under new photons' exposure."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.options import EXPOSURE_OPTIONS, DatasetOptions, is_set
from ..errors import InputError
from ..model.sky_model import SkyModel
from ..runtime import notice, reporting, thread_count
from ..search.columns import column
from ..search.deep import Fit
from ..search.spectra import FLUX, Spectra
from ..sky.frames import Floats
from ..sky.region import ALL_SKY, parse_region


def check_usual(options: DatasetOptions) -> None:
    """Refuse, before any photon is read, options that cannot give a usual sky."""
    if not (is_set(options.get("known")) or is_set(options.get("model"))):
        raise InputError("--baseline model needs the usual fluxes: give --known, such as 4fgl, or --model")
    if is_set(options.get("save_model")):
        raise InputError("--baseline model fits no source, so --save-model has nothing to save; use detect")


def as_catalogue(dataset: Dataset) -> Dataset:
    """A saved model gives only its sources here: its fit was of other photons."""
    start, given = dataset.start, dict(dataset.model_options)
    assert start is not None
    label = dataset.meta()["MODEL" if "model" in given else "KNOWN"]
    if "spacecraft" not in dataset.options and not any(name in given for name in EXPOSURE_OPTIONS):
        raise InputError(
            "--baseline model needs an exposure, to turn the usual fluxes into photons; "
            "give --spacecraft, --ltcube or --exposure"
        )
    with_flux = [source for source in start if source.has_flux]
    if not with_flux:
        raise InputError(
            f"{label}: has no fluxes to compare with; fit it with an exposure, or give a catalogue"
        )
    if len(with_flux) < len(start):
        notice(f"{label}: {len(start) - len(with_flux):,} sources have no flux, and may be listed as new")
    fitted = parse_region(start.meta["COVERAGE"]) if "COVERAGE" in start.meta else ALL_SKY
    fitted = fitted.intersection(parse_region(start.meta["REGION"])) if "REGION" in start.meta else fitted
    if dataset.field.searched.area > 1.01 * dataset.field.searched.intersection(fitted).area:
        notice(f"{label}: holds only the sources of {fitted}; any beyond it are listed as new")
    if "diffuse" not in given and "model" not in given:
        notice(
            "with no --diffuse, a flare on the Galactic plane or on a cloud of gas must be brighter to show"
        )
    given["known"] = given.pop("model", given.get("known"))
    return replace(dataset, model_options=given, start=SkyModel(with_flux, start.background, start.meta))


def usual_sky(dataset: Dataset, nside: int) -> Fit:
    """Of a dataset from `as_catalogue`. Only the diffuse background is fitted."""
    fit, sky = Fit.empty(dataset), dataset.sky()
    # A flare beside the searched region would bend the background too.
    grid = _core.Grid(nside, dataset.field.coverage, dataset.field.region, dataset.median_radius)
    photons = dataset.column("energy"), dataset.column("time")
    with reporting("fitting the background") as report:
        return replace(
            fit, sky=sky, model=_core.usual_sky(fit.model, sky, *photons, grid, thread_count(), report)
        )


def add_usual(table: Table, fit: Fit, numbers: Floats) -> None:
    """Name each flare after the known source of this number, or −1, and compare their fluxes."""
    known = fit.known
    assert known is not None
    is_known, usual = numbers >= 0, np.full(len(numbers), np.nan)
    if len(rows := numbers[is_known].astype(int)):
        spectra = Spectra.of(fit, known.ra[rows], known.dec[rows], {"spectrum": known.spectra[rows]})
        usual[is_known] = spectra.flux[..., 0].sum(axis=1)
    table["name"] = known.values("name", numbers, "")
    aliases = [known.sources[int(number)].aliases[:1] if number >= 0 else () for number in numbers]
    table["association"] = column(
        np.array(["".join(one) for one in aliases], str), "The known source's counterpart"
    )
    table["usual_flux"] = column(usual, "Its photon flux from EMIN to EMAX in the model", FLUX)
    for name in ("flux_ratio", "flux_ratio_err"):
        given = name.replace("_ratio", "")
        table[name] = column(np.asarray(table[given]) / usual, f"{given} over usual_flux")
