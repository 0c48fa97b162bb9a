"""Sources as gammapy's models. gammapy is optional, so this module is imported only when asked for."""

from astropy import units as u
from astropy.io import fits
from gammapy.maps import WcsNDMap
from gammapy.modeling import models

from .images import as_hdu
from .sources import Source


def convert(sources: list[Source]) -> models.Models:
    """One model for each source."""
    return models.Models([models.SkyModel(_spectral(s), _spatial(s), name=s.name) for s in sources])


def _spectral(source: Source) -> models.SpectralModel:
    spectrum = source.spectrum
    common = {"amplitude": spectrum.norm * u.Unit("cm-2 s-1 MeV-1"), "reference": spectrum.pivot * u.MeV}
    if spectrum.kind == "pl":
        model, names = models.PowerLawSpectralModel(index=spectrum.index, **common), ["index"]
    elif not spectrum.exp_index:
        model = models.LogParabolaSpectralModel(alpha=spectrum.index, beta=spectrum.beta, **common)
        names = ["alpha", "beta"]
    else:
        model = models.SuperExpCutoffPowerLaw4FGLDR3SpectralModel(
            index_1=spectrum.index, expfactor=2 * spectrum.beta, index_2=spectrum.exp_index, **common
        )
        model.index_2.frozen, names = True, ["index_1", "expfactor"]
    for ours, theirs in zip(("norm", "index", "curvature"), ["amplitude", *names], strict=False):
        model.parameters[theirs].frozen = ours in source.fixed
    return model


def _spatial(source: Source) -> models.SpatialModel:
    shape = source.shape
    if shape.template is not None:
        hdu = as_hdu(shape.image(source.ra, source.dec), source.ra, source.dec)
        # gammapy's default, to interpolate the logarithm, loses flux beside empty pixels.
        return models.TemplateSpatialModel(
            WcsNDMap.from_hdulist(fits.HDUList([hdu])),
            normalize=False,
            interp_kwargs={"values_scale": "lin"},
            filename=f"{source.name.replace(' ', '_').replace('/', '_')}.fits",
        )
    place = {"lon_0": source.ra * u.deg, "lat_0": source.dec * u.deg, "frame": "icrs"}
    if shape.kind == "point":
        model = models.PointSpatialModel(**place)
    elif shape.kind == "gaussian":
        model = models.GaussianSpatialModel(sigma=shape.size * u.deg, **place)
    else:
        model = models.DiskSpatialModel(r_0=shape.size * u.deg, **place)
    model.freeze()
    model.lon_0.frozen = model.lat_0.frozen = "position" in source.fixed
    return model
