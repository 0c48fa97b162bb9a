"""Keeping only the photons near the sky that is wanted. A saved fit stands in for the rest."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..io.inputs import RegionInput
from ..model.sky_model import SkyModel
from ..photons.sample import Columns, without
from ..sky.neighbours import nearest
from ..sky.region import ALL_SKY, parse_region
from .dataset import Dataset, Merged
from .targets import Targets

# Degrees. A source's wings and its extent reach the first; the widest circles at 100 MeV the second further,
# and they narrow with this power of the energy.
WINGS, WIDEST, NARROWING = 14.0, 30.0, 0.8
# An exposure that the photons give takes them from this far.
EXPOSURE_REACH = 32.0
# To keep more of the fitted sky than this fraction would gain too little.
MOST_KEPT = 0.5


class Nearby:
    """Collects the photons of some squares of 1° in Dec and RA, with the optional columns in `keep`."""

    def __init__(self, squares: np.ndarray, keep: Iterable[str]) -> None:
        self._squares, self.keep = squares, tuple(keep)
        self._parts: list[Columns] = []

    @classmethod
    def of(
        cls,
        model: SkyModel,
        targets: Targets | None,
        region: RegionInput,
        keep: Iterable[str],
        counts_exposure: bool,
    ) -> "Nearby | None":
        """Around the targets, or else the region. None if that is most of the model's sky, or none of it."""
        if not {"COVERAGE", "EMIN"} <= model.meta.keys() or (targets is None and region is None):
            return None
        dec, ra = (np.mgrid[-90:90, 0:360] + 0.5).reshape(2, -1)
        if targets is None:
            distance = -parse_region(region or ALL_SKY).edge_distance(ra, dec)
        else:
            distance = nearest(ra, dec, *targets.places)[1][:, 0]
        is_near = distance < max(
            WINGS + WIDEST * (100 / model.meta["EMIN"]) ** NARROWING, EXPOSURE_REACH * counts_exposure
        )
        area = np.cos(np.radians(dec)) * parse_region(model.meta["COVERAGE"]).contains(ra, dec)
        return (
            cls(is_near.reshape(180, 360), keep) if 0 < area[is_near].sum() < MOST_KEPT * area.sum() else None
        )

    def add(self, columns: Columns, times: int) -> None:
        """Take a run of photons, or with −1 give back some that proved to be repeats."""
        row = np.minimum((columns["dec"] + 90).astype(np.intp), 179)
        rows = np.flatnonzero(self._squares[row, columns["ra"].astype(np.intp) % 360])
        chosen = {name: values[rows] for name, values in columns.items()}
        self._parts = [*self._parts, chosen] if times > 0 else [without(self._joined(), chosen)]

    def columns(self) -> Columns:
        """The photons, which are held here no longer."""
        columns = self._joined()
        if not len(columns["ra"]):
            raise InputError("no photon lies near the sky that is wanted; is --model that of other photons?")
        return columns

    def _joined(self) -> Columns:
        parts, self._parts = self._parts, []
        return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def as_part(dataset: Dataset, sample: Columns, photons: int) -> Dataset:
    """A dataset of nearby photons, with the sample and the number of all that passed the cuts."""
    return replace(dataset, merged=Merged(dataset.points(), sample, photons))


def is_part(dataset: Dataset) -> bool:
    """Whether a dataset holds some of its photons, but not all."""
    return 0 < len(dataset.columns.get("ra", ())) < len(dataset)
