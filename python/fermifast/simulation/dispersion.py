"""Each photon's measured energy.

The CALDB's tables are read and integrated here, apart from the fit's code, so that a mistake in either shows.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..io.caldb import find_tables
from ..io.cubes import open_fits, reading
from ..response.area import centres, linear_weights
from ..response.drawing import Choice, Drawn, angle_steps, bin_energies, energy_grid
from ..response.loading import BUILT_IN, Response
from ..runtime import notice
from ..sky.frames import Floats

# True energies reach this factor beyond the band, within the range of the responses.
REACH, TRUE_RANGE_MEV = 10.0, (10.0, 10**6.5)
_WHAT = "energy dispersion"
_COMPONENTS = (("S1", "K1", "BIAS", "PINDEX1"), ("S2", "K2", "BIAS2", "PINDEX2"))


@dataclass(frozen=True)
class Migration:
    """From true energy to measured energy.

    Attributes
    ----------
    probability
        Of each measured bin, as (type, cos θ cell, true bin, measured bin).
    choice
        The measured bin of a photon that is measured inside the band.
    """

    true_edges: Floats
    measured_edges: Floats
    cos_edges: Floats
    probability: Floats
    choice: Choice

    def in_band(self, response: Response) -> Floats:
        """The probability of being measured in the band, as (type, `angle_steps`, true bin)."""
        return self.probability.sum(axis=-1)[:, np.searchsorted(self.cos_edges[1:-1], angle_steps(response))]

    def measure(self, rng: np.random.Generator, drawn: Drawn) -> Floats:
        """The energies in MeV of photons that are known to be measured inside the band."""
        cell = np.searchsorted(self.cos_edges[1:-1], drawn.cos_theta)
        true = np.searchsorted(self.true_edges[1:-1], drawn.energy)
        column = self.choice.draw(
            rng, np.ravel_multi_index((drawn.kind, cell, true), self.probability.shape[:3])
        )
        edges = self.measured_edges
        return edges[column] * np.exp(np.diff(np.log(edges))[column] * rng.random(len(column)))


def make_migration(response: Response, band: tuple[float, float]) -> Migration | None:
    """From the CALDB of a response with PSF types, else from the response's own fit; None if it has none."""
    measured = energy_grid(*band)
    low, high = np.clip([band[0] / REACH, band[1] * REACH], *TRUE_RANGE_MEV)
    true = np.concatenate([energy_grid(low, band[0])[:-1], measured, energy_grid(band[1], high)[1:]])
    tables = None if response.origin == BUILT_IN else find_tables(response.origin)
    if tables and (path := tables / "edisp" / f"edisp_{response.name}_PSF.fits").is_file():
        cos_edges, probability = caldb_probability(path, response.types, bin_energies(true), measured)
    elif (fitted := response.dispersion) is not None:
        cos_edges, probability = np.array([0.0, 1.0]), fitted.matrix(bin_energies(true), measured)[:, None]
    else:
        notice(f"no energy dispersion of {response.name} is at hand: the photons keep their true energies")
        return None
    return Migration(
        true, measured, cos_edges, probability, Choice.of(probability.reshape(-1, len(measured) - 1))
    )


def caldb_probability(
    path: Path, types: tuple[str, ...], energies: Floats, edges: Floats
) -> tuple[Floats, Floats]:
    """The edges of cos θ, and each measured bin's probability as (type, cos θ cell, energy, measured bin)."""
    probability = []
    with open_fits(path, _WHAT) as hdus, reading(str(path), _WHAT):
        for kind in types:
            table = hdus[f"ENERGY DISPERSION_{kind}"].data
            cells = {name.upper(): np.array(table[name][0], dtype=float) for name in table.names}
            terms = np.ravel(hdus[f"EDISP_SCALING_PARAMS_{kind}"].data["EDISPSCALE"]).astype(float)
            cos_edges = np.append(cells["CTHETA_LO"], cells["CTHETA_HI"][-1])
            log, cos = np.broadcast_arrays(np.log10(energies), centres(cos_edges)[:, None])
            scale = np.tensordot(terms, [log**2, cos**2, log, cos, log * cos, np.ones_like(log)], 1)
            # The first column is a measured energy of zero. The formula reaches below it; no photon does.
            x = (np.append(0, edges) / energies[:, None] - 1) / scale[..., None]
            # A photon's distribution is a blend of those of the two nearest cells in energy.
            weights = linear_weights(np.log10(cells["ENERG_LO"] * cells["ENERG_HI"]) / 2, np.log10(energies))
            above = np.zeros(x.shape)
            for column, weight in enumerate(weights.T):
                near = weight > 0
                above[:, near] += weight[near, None] * _above(x[:, near], cells, column)
            probability.append(np.maximum(-np.diff(above[..., 1:]), 0) / above[..., :1])
        if not np.isfinite(probability).all():
            raise ValueError("its parameters are not all finite and positive")
    return cos_edges, np.array(probability)


def _above(x: Floats, cells: dict[str, Floats], column: int) -> Floats:
    """The probability of exceeding x (cos θ cell, energy, edge), in one column of the table.

    A component has 1/(1 + k²) of its weight above the bias b, and falls as exp(−t^p), with t = k(x − b)/σ
    above and (b − x)/(kσ) below. Beyond t lies Q(1/p, t^p) of a side: the incomplete gamma function.
    """
    from scipy.special import gammaincc

    def cell(name: str) -> Floats:
        return cells[name].reshape(len(x), -1)[:, column, None, None]

    total = np.zeros(x.shape)
    for fraction, names in zip((cell("F"), 1 - cell("F")), _COMPONENTS, strict=True):
        sigma, k, bias, power = map(cell, names)
        high = x > bias
        beyond = gammaincc(1 / power, (np.abs(x - bias) / sigma * np.where(high, k, 1 / k)) ** power)
        total += fraction * np.where(high, beyond, 1 + k**2 * (1 - beyond)) / (1 + k**2)
    return total
