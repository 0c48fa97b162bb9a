"""The simulated LAT: the cuts that its photons pass, and its responses."""

from dataclasses import dataclass, replace

import numpy as np

from ..io.atomic import PathLike
from ..photons.dataset import Selection
from ..response.drawing import energy_grid
from ..response.loading import Response, load_response
from ..response.names import parse_name
from ..sky.frames import Floats
from ..sky.region import Region
from .dispersion import Migration, make_migration
from .survey import ZMAX_DEG


@dataclass(frozen=True)
class Instrument:
    """`response` draws the photons. For Pass 8 it is by PSF types, and `conversion` is front and back."""

    selection: Selection
    response: Response
    conversion: Response | None = None
    migration: Migration | None = None

    @property
    def band(self) -> tuple[float, float]:
        """The measured energies, in MeV."""
        return self.selection.emin, self.selection.emax

    @property
    def true_edges(self) -> Floats:
        """The bins in which true energies are drawn."""
        return energy_grid(*self.band) if self.migration is None else self.migration.true_edges

    @property
    def margins(self) -> tuple[float, float]:
        """The degrees from which photons scatter into a field: diffuse ones, and those of bright sources."""
        energies = self.band[0] * np.array([0.8, 1.5])
        below, inside = np.degrees(self.response.psf.radius(energies, containment=0.99)).tolist()
        # Dispersion brings in photons from below the band, whose PSF is wider.
        return inside if self.migration is None else below, 3 * inside


def make_instrument(
    irf: str, caldb: PathLike | None, band: tuple[float, float], gti: Floats, field: Region, dispersion: bool
) -> Instrument:
    """Only Pass 8 has PSF types and energy dispersion."""
    selection = Selection(None, None, 3, *band, ZMAX_DEG, gti, field, has_psf_types=False)
    conversion = load_response(selection, irf=irf, caldb=caldb)
    # The header names the response that was used, so that a search loads the same.
    name = parse_name(conversion.name)
    assert name is not None
    selection = replace(selection, pass_version=name.pass_version, event_class=name.event_class)
    if name.generation < 8:
        return Instrument(selection, conversion)
    selection = replace(selection, has_psf_types=True)
    response = load_response(selection, irf=conversion.name, caldb=caldb, psf_types="psf")
    return Instrument(selection, response, conversion, make_migration(response, band) if dispersion else None)
