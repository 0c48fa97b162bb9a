"""The sources of a simulated sky: a built-in population, a catalogue, a user's table, and flares."""

from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.fits_rows import is_fits
from ..io.positions import name_column, read_positions
from ..io.tables import table_label
from ..io.times import parse_time
from ..model.sky_model import SkyModel
from ..response.drawing import displace
from ..runtime import notice
from ..sky.frames import Floats, galactic_to_icrs, icrs_to_galactic, lonlat_to_vector, vector_to_lonlat
from ..sky.region import Region
from .shapes import POINT, catalogue_shapes, stated_shapes
from .spectra import Spectra, catalogue_spectra
from .survey import good_elapsed, time_after

MAX_SOURCES = 100_000
DEFAULT_INDEX = 2.0
FLARE_LATITUDE_DEG = 20.0
FLUX_UNIT = units.cm**-2 / units.s
COUNT_COLUMNS = ("n_source", "n_photons", "photons", "counts", "count", "n_expected")

# The built-in population resembles 3FGL. Its fluxes are photons/cm²/s in this band.
POPULATION_SIZE = 3000
POPULATION_BAND_MEV = (1e3, 1e5)
GALACTIC_FRACTION, PULSAR_FRACTION = 0.25, 0.25
GALACTIC_SCALE_HEIGHT_DEG = 3.0
# The faintest flux, and the slope of the number brighter than a flux.
BLAZAR_COUNTS, GALACTIC_COUNTS = (2.8e-10, 1.1), (1.2e-9, 1.0)


@dataclass(frozen=True)
class Sources:
    """One value per source.

    Attributes
    ----------
    shape
        Objects of the class `Shape`.
    count
        Photons, for a source that is given by them and not by its flux; else NaN.
    start, stop
        When a flare shines; NaN for a steady source.
    variability
        The spread of ln flux from week to week.
    """

    name: np.ndarray
    ra: Floats
    dec: Floats
    spectra: Spectra
    shape: np.ndarray
    count: Floats
    start: Floats
    stop: Floats
    variability: Floats

    @classmethod
    def steady(cls, prefix: str, ra: Floats, dec: Floats, spectra: Spectra) -> "Sources":
        """Numbered point sources that are given by their flux."""
        names = np.array([f"{prefix} {number + 1:04d}" for number in range(len(ra))], dtype=str)
        unset = np.full(len(ra), np.nan)
        return cls(names, ra, dec, spectra, np.full(len(ra), POINT), unset, unset, unset, np.zeros(len(ra)))

    def __len__(self) -> int:
        return len(self.ra)

    def __getitem__(self, rows: np.ndarray) -> "Sources":
        return _combine(lambda column: column[rows], self)

    def __add__(self, other: "Sources") -> "Sources":
        return _combine(lambda *columns: np.concatenate(columns), self, other)


def _combine(function: Any, *parts: Any) -> Any:
    if not is_dataclass(parts[0]):
        return function(*parts)
    columns = [[getattr(part, field.name) for part in parts] for field in fields(parts[0])]
    return parts[0].__class__(*(_combine(function, *column) for column in columns))


def population(rng: np.random.Generator, size: int) -> Sources:
    """Blazars all over the sky, and Galactic sources, some of them pulsars, along the plane."""
    local = round(GALACTIC_FRACTION * size)
    galactic = np.arange(size) < local
    # One flux from each quantile, so that no seed has a source brighter than the rest of the sky.
    flux = np.concatenate(
        [
            faintest * ((np.arange(number) + rng.uniform(0.5, 1, number)) / number) ** (-1 / slope)
            for number, (faintest, slope) in ((local, GALACTIC_COUNTS), (size - local, BLAZAR_COUNTS))
        ]
    )
    glon = np.where(galactic, np.degrees(rng.vonmises(0, 0.9, size)), rng.uniform(0, 360, size))
    in_plane = np.clip(rng.laplace(0, GALACTIC_SCALE_HEIGHT_DEG, size), -90, 90)
    glat = np.where(galactic, in_plane, np.degrees(np.arcsin(rng.uniform(-1, 1, size))))
    pulsar = galactic & (rng.random(size) < PULSAR_FRACTION)
    index = np.clip(rng.normal(np.where(pulsar, 1.4, 2.2), 0.28), 0.7, 3.0)
    cutoff = np.where(pulsar, 1000 / rng.lognormal(np.log(3000), 0.4, size), 0)
    spectra = Spectra.of(index, cutoff=cutoff).with_flux(flux, *POPULATION_BAND_MEV)
    sources = Sources.steady("SIM", *galactic_to_icrs(glon, glat), spectra)
    return replace(sources[np.argsort(-flux)], name=sources.name)


def random_flares(
    rng: np.random.Generator, number: int, photons: int, length: float, gti: Floats, region: Region
) -> Sources:
    """Flares that start in good time, inside the region and, where it allows, away from the plane."""
    ra, dec, start = np.empty((3, 0))
    if number:
        latest = gti[-1, 1] - length
        if not (length > 0 and latest > gti[0, 0]):
            raise InputError("--flare-length must be above 0 and shorter than the survey")
        start = time_after(np.sort(rng.uniform(0, good_elapsed(latest), number)))
        ra, dec = _scatter(rng, region, 50 * number + 10_000)
        clear = np.abs(icrs_to_galactic(ra, dec)[1]) > FLARE_LATITUDE_DEG
        ra, dec = (angle[np.argsort(~clear, kind="stable")[:number]] for angle in (ra, dec))
        if len(ra) < number:
            raise InputError(f"--region {region}: is too thin to place the flares in")
    flares = Sources.steady("FLARE", ra, dec, Spectra.of(np.full(number, DEFAULT_INDEX), density=1e-12))
    return replace(flares, count=np.full(number, float(photons)), start=start, stop=start + length)


def _scatter(rng: np.random.Generator, region: Region, trials: int) -> tuple[Floats, Floats]:
    """Those of so many random points in the bounding circle that lie in the region."""
    *centre, radius = region.bounding_circle()
    chord = 2 * np.sin(np.radians(radius) / 2) * np.sqrt(rng.random(trials))
    centres = np.broadcast_to(lonlat_to_vector(*centre), (trials, 3))
    ra, dec = vector_to_lonlat(displace(centres, chord, rng.uniform(0, 2 * np.pi, trials)))
    inside = region.contains(ra, dec)
    return ra[inside], dec[inside]


def read_sources(
    source: Any, emin: float, emax: float, extended: bool = False, templates: PathLike | None = None
) -> Sources:
    """Sources from a LAT catalogue, a model, or a table of positions with a flux or a count.

    A catalogue's sources are points unless `extended` is set.
    """
    if isinstance(source, SkyModel):
        source = source.to_table()
    label = table_label(source, "the sources")
    table = read_positions(source, what=label)
    if len(table) > MAX_SOURCES:
        raise InputError(f"{label}: has {len(table):,} sources; at most {MAX_SOURCES:,} can be simulated")
    ra, dec = np.array(table["ra"]), np.array(table["dec"])
    with np.errstate(all="ignore"):
        spectra = catalogue_spectra(table, label)
        if spectra is None:
            sources = _user_sources(_Columns(table, label), ra, dec, (emin, emax))
            if extended and {"shape", "extension"} <= set(table.colnames):
                sources = replace(sources, shape=stated_shapes(table, label))
        else:
            sources = Sources.steady("SIM", ra, dec, spectra)
            if extended:
                file = source if table_label(source, "") and is_fits(Path(source).expanduser()) else None
                sources = replace(sources, shape=catalogue_shapes(table, file, label, templates))
        ends = sources.spectra.fluxes(np.geomspace(emin, emax, 9))
    if (wrong := ~((ends >= 0) & (ends < np.inf)).all(axis=1)).any():
        raise InputError(f"{label}: row {wrong.argmax() + 1} has no usable spectrum")
    if name := name_column(table):
        sources = replace(sources, name=np.char.strip(np.asarray(table[name], dtype=str)))
    return sources


@dataclass(frozen=True)
class _Columns:
    """A user's columns, by their names in any case."""

    table: Table
    label: str

    def find(self, *names: str) -> Any:
        present = {name.lower().strip(): name for name in self.table.colnames}
        return next((self.table[present[name]] for name in names if name in present), None)

    def numbers(self, names: tuple[str, ...], limits: tuple[float, float], unit: Any = None) -> Floats:
        """NaN where there is no value."""
        column = self.find(*names)
        if column is None:
            return np.full(len(self.table), np.nan)
        if column.dtype.kind not in "fiu" or column.ndim != 1:
            raise InputError(f"{self.label}: column {column.name} must hold one number in each row")
        values = np.array(np.ma.filled(column.astype(float), np.nan))
        if unit is not None and column.unit is not None:
            try:
                values *= column.unit.to(
                    unit, equivalencies=[(unit * units.ph, unit), (unit * units.ct, unit)]
                )
            except (ValueError, TypeError):
                raise InputError(f"{self.label}: {column.name} is in {column.unit}, not in {unit}") from None
        if (wrong := (values < limits[0]) | (values > limits[1])).any():
            raise InputError(
                f"{self.label}: row {wrong.argmax() + 1} has {column.name} = {values[wrong][0]:g}, "
                f"outside {limits[0]:g} to {limits[1]:g}"
            )
        return values

    def times(self, name: str) -> Floats:
        column = self.find(name)
        if column is None or column.dtype.kind != "U":
            return self.numbers((name,), (0, 1e10), units.s)
        try:
            return np.array(
                [parse_time(str(text)) if text.strip() else np.nan for text in column], dtype=float
            )
        except InputError as error:
            raise InputError(f"{self.label}: column {column.name}: {error}") from None


def _stated_spectra(columns: _Columns) -> Spectra | None:
    """Those of one of our catalogues or of a model's table. The density is NaN where there is no ``dnde``."""
    alpha, beta, b, pivot, dnde = (
        columns.numbers((name,), (-np.inf, np.inf), unit)
        for name, unit in [
            ("alpha", None),
            ("beta", None),
            ("exp_index", None),
            ("pivot_energy", units.MeV),
            ("dnde", FLUX_UNIT / units.MeV),
        ]
    )
    if not len(alpha) or np.isnan(alpha + beta + b + pivot).any():
        return None
    depth = np.where(b == 0, 0, 2 * beta / b**2)
    return Spectra.of(
        alpha - b * depth, density=dnde, pivot=pivot, beta=beta * (b == 0), cutoff=depth, sharpness=b
    )


def _user_sources(columns: _Columns, ra: Floats, dec: Floats, band: tuple[float, float]) -> Sources:
    label, meta = columns.label, columns.table.meta
    flux = columns.numbers(("flux",), (0, 100), FLUX_UNIT)
    stated_spectra = _stated_spectra(columns)
    if stated_spectra is not None and np.isfinite(stated_spectra.density).all() and np.isnan(flux).all():
        return Sources.steady("SIM", ra, dec, stated_spectra)
    count = np.where(np.isnan(flux), columns.numbers(COUNT_COLUMNS, (0, 1e9)), np.nan)
    if (neither := np.isnan(flux) & np.isnan(count)).any():
        raise InputError(f"{label}: row {neither.argmax() + 1} has neither a flux nor n_photons")
    start, stop = columns.times("tstart"), columns.times("tstop")
    if (wrong := ~(start < stop) & ~(np.isnan(start) & np.isnan(stop))).any():
        raise InputError(f"{label}: row {wrong.argmax() + 1} needs a tstart that is before its tstop")

    index = columns.numbers(("index", "photon_index", "spectral_index"), (0, 10))
    if np.isnan(index).any() and stated_spectra is None:
        notice(f"{label}: sources with no index get {DEFAULT_INDEX:g}")
    pivot = np.nan_to_num(columns.numbers(("pivot_energy",), (1, 1e8), units.MeV), nan=1000)
    shapes = Spectra.of(
        np.nan_to_num(index, nan=DEFAULT_INDEX),
        pivot=pivot,
        beta=np.nan_to_num(columns.numbers(("beta",), (-0.5, 5))),
        cutoff=np.nan_to_num(pivot / columns.numbers(("cutoff",), (10, np.inf), units.MeV)),
    )
    if stated_spectra is not None:
        shapes = replace(stated_spectra, density=shapes.density)
    # A catalogue that fermifast wrote states the band of its fluxes.
    stated = meta.get("EMIN"), meta.get("EMAX")
    if all(isinstance(energy, int | float) for energy in stated) and 0 < stated[0] < stated[1] < 1e9:
        band = stated
    sources = Sources.steady("SIM", ra, dec, shapes.with_flux(np.nan_to_num(flux, nan=1e-9), *band))
    variability = np.nan_to_num(columns.numbers(("variability",), (0, 3)))
    return replace(sources, count=count, start=start, stop=stop, variability=variability)
