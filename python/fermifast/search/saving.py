"""From a fit to a `SkyModel`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..datasets.starting import fingerprint
from ..indexing.tree import Arrays
from ..model.shapes import Shape
from ..model.sky_model import SkyModel
from ..model.sources import Background, Source
from ..model.spectra import Spectrum
from ..sky.names import source_names
from .deep import DEFAULT_MIN_TS, Fit
from .spectra import Spectra


def save_model(fit: Fit, measured: Arrays | None = None) -> None:
    """Write the fitted sky if ``save_model`` asks for it. `measured` are the rows that the run reports."""
    if (saving := fit.dataset.saving) is not None:
        model = sky_model(fit, fit.measure(DEFAULT_MIN_TS) if measured is None else measured)
        model.save(saving.path, overwrite=saving.overwrite)


def sky_model(fit: Fit, measured: Arrays) -> SkyModel:
    """Every source of the fit, by falling TS, with the `measured` values where it has them."""
    values, dataset = fit.model.sources(), fit.dataset
    # A source that is hardly seen keeps the spectrum that its prior gave it.
    is_used = (measured["replaces"] >= 0) & (measured["scaled"] == 0)
    for name, column in values.items():
        column[measured["replaces"][is_used].astype(int)] = measured[name][is_used]
    order = np.argsort(-values["ts"], kind="stable")
    values = {name: column[order] for name, column in values.items()}
    ra, dec, is_found = values["ra"], values["dec"], values["known"] < 0
    spectra, names = Spectra.of(fit, ra, dec, values, guess=True), np.zeros(len(ra), object)
    names[is_found] = source_names(ra[is_found], dec[is_found]).tolist()
    has_flux = np.isfinite(fit.folding.measured_exposure(ra, dec)[:, 0])

    def source(row: int, kind: str) -> Source:
        value = {name: float(column[row]) for name, column in values.items() if column.ndim == 1}
        dnde, index, pivot, beta = (
            float(getattr(spectra, name)[row]) for name in ("dnde", "index", "pivot", "beta")
        )
        spectrum = Spectrum(kind, dnde, index, pivot, beta, float(spectra.exp_index[row]) * (kind == "plec"))
        if fit.known is None or is_found[row]:
            shape = Shape("gaussian", value["extension"]) if value["extension"] else Shape()
            start = Source(names[row], value["ra"], value["dec"], spectrum, shape, is_new=True)
        else:
            start = fit.known.sources[int(value["known"])]
        if fit.known is None or is_found[row] or fit.known.position_sigma[int(value["known"])]:
            start = replace(start, ra=value["ra"], dec=value["dec"], r95=value["r95"] or start.r95)
        widening = float(np.expm1(value["widening"]))
        return replace(
            start, spectrum=spectrum, ts=value["ts"], psf_widening=widening, has_flux=bool(has_flux[row])
        )

    diffuse, isotropic = (dataset.model_options.get(name) for name in ("diffuse", "isotropic"))
    files = isotropic if isinstance(isotropic, list | tuple) else [isotropic] if isotropic else []
    paths = [str(Path(file).expanduser().absolute()) for file in ([diffuse, *files] if diffuse else [])]
    arrays = fit.state()
    if fit.known is not None:
        arrays |= fit.known.to_save(np.argsort(values["known"], kind="stable")[np.count_nonzero(is_found) :])
    background = Background(paths[0] if paths else None, tuple(paths[1:]), arrays)
    inherited = {"KNOWN": start.meta["KNOWN"]} if (start := dataset.start) and "KNOWN" in start.meta else {}
    sources = [source(row, kind) for row, kind in enumerate(spectra.kinds.tolist())]
    return SkyModel(sources, background, inherited | dataset.meta() | {"STATE": fingerprint(sources)})
