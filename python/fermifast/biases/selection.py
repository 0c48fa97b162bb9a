"""The selection function."""

import warnings
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u
from astropy.table import Table
from numpy.typing import ArrayLike

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.healpix_maps import write_map
from ..io.inputs import RegionInput, TableInput
from ..io.times import parse_duration
from ..search.columns import column
from ..search.methods import note_older_search
from ..search.spectra import FLUX
from ..sky.frames import Floats, icrs_to_galactic
from ..sky.region import parse_region
from .curve import Features, fit_curve, height, ln_counts_at
from .field_maps import FieldMaps, evenly
from .recovery import bias_table, scatter_curve
from .selection_file import read_selection, write_selection
from .timing import chance_of_a_flare

# The places over which an area is summed.
AREA_SAMPLES = 4000

Sources = dict[str, Floats]


class SelectionFunction:
    """The probability that a search finds a source, as `inject` measured it.

    Get one from ``inject(...).selection`` or from `load`. Arguments broadcast, and may carry units.

    - ``flux`` is in photons/cm²/s over the run's band, and needs a run with an exposure. ``counts``, the
      expected photons, can always stand in its place. For a variable source both are means over all the time.
    - ``index`` may be left out if only one was injected. One beyond those injected counts as the nearest of
      them, with a warning.
    - ``duty`` and ``flare_length`` are for runs with variable sources, and follow the same rules.

    Attributes
    ----------
    trials : Table
        The injected sources and their verdicts. Its ``meta`` has the run's settings.

    Examples
    --------
    >>> selection = fermifast.inject("photons.fits", method="flat", rounds=10).selection
    >>> chances = selection(counts=[5, 10, 20], index=2.2, ra=166, dec=38)
    >>> photons = selection.sensitivity(166, 38, index=2.2, probability=0.9)
    """

    def __init__(self, trials: Table, arrays: dict[str, np.ndarray]) -> None:
        meta, self.trials = trials.meta, trials
        coverage = parse_region(meta["COVERAGE"])
        searched = coverage.intersection(parse_region(meta.get("REGION", "all-sky")))
        self._maps = FieldMaps(arrays, coverage, searched, meta["RADIUS"])
        self._traits = [name for name in ("index", "duty", "flare_length") if name in trials.colnames]
        used = np.asarray(trials["counts"] > 0)
        if self.is_variable:
            used &= trials["n_flares"] > 0
        every = {name: np.asarray(trials[name], float) for name in ("ra", "dec", *self._traits)}
        self._injected = {name: values[used] for name, values in every.items()}
        if not used.any():
            raise InputError("no injected source had photons to expect; add rounds, or raise the duty cycle")
        seen = self._injected | {"ln_background": self._maps.ln_background(*self._place(self._injected))}
        self._limits = {name: (values.min(), values.max()) for name, values in seen.items()}
        if "coefficients" not in arrays:
            self._fit(every, used)
        self._coefficients, self._covariance = arrays["coefficients"], arrays["covariance"]
        self._used = trials[used]

    def _fit(self, every: Sources, used: np.ndarray) -> None:
        """Fit the curve to new trials, and add what it says of each to their columns."""
        trials, arrays = self.trials, self._maps.arrays
        with np.errstate(divide="ignore"):
            ln_counts = np.log(np.asarray(trials["counts"]))
        fitted = fit_curve(self._features(self._injected), ln_counts[used], np.asarray(trials["found"])[used])
        arrays["coefficients"], arrays["covariance"] = fitted
        predictors = self._features(every).predictors(fitted[0])
        over, probability = (
            np.exp(ln_counts - predictors[0]),
            self._ceiling(every) * height(predictors, ln_counts),
        )
        trials["over_threshold"] = column(over, "Brightness over that at the detection curve's mid-height")
        trials["probability"] = column(probability, "Of detection, by the selection function")

    def __repr__(self) -> str:
        kind, method = "variable" if self.is_variable else "steady", self.trials.meta["METHOD"]
        return f"<fermifast.SelectionFunction of {method}, from {len(self.trials):,} {kind} sources>"

    @property
    def has_flux(self) -> bool:
        """Whether the run had an exposure. Without one, brightness is in photons throughout."""
        return self._maps.has_exposure

    @property
    def is_variable(self) -> bool:
        """Whether this is for variable sources and `flares`."""
        return "duty" in self._traits

    @classmethod
    def load(cls, path: PathLike) -> "SelectionFunction":
        """Read what `save` or ``inject --selection`` wrote."""
        trials, arrays = read_selection(path)
        note_older_search(trials.meta, str(path), "its probabilities of detection")
        try:
            return cls(trials, arrays)
        except (KeyError, IndexError) as error:
            raise InputError(f"{path}: is damaged: it lacks {error}") from None

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one FITS file, which needs no photons to be used."""
        write_selection(path, self.trials, self._maps.arrays, overwrite)

    def __call__(
        self,
        flux: ArrayLike | None = None,
        index: ArrayLike | None = None,
        ra: ArrayLike | None = None,
        dec: ArrayLike | None = None,
        **more: ArrayLike,
    ) -> Floats:
        """The probability of detection; 0 outside the searched sky.

        `more` may hold ``counts``, ``duty`` and ``flare_length``.
        """
        sources, shape = self._sources(flux=flux, index=index, ra=ra, dec=dec, **more)
        predictors = self._features(sources).predictors(self._coefficients)
        return (self._ceiling(sources) * height(predictors, self._ln_counts(sources))).reshape(shape)[()]

    def uncertainty(
        self,
        flux: ArrayLike | None = None,
        index: ArrayLike | None = None,
        ra: ArrayLike | None = None,
        dec: ArrayLike | None = None,
        **more: ArrayLike,
    ) -> Floats:
        """The standard error of that probability, from the finite number of injected sources."""
        sources, shape = self._sources(flux=flux, index=index, ra=ra, dec=dec, **more)
        gradient = self._features(sources).gradient(self._coefficients, self._ln_counts(sources))
        variance = ((gradient @ self._covariance) * gradient).sum(axis=1)
        return (self._ceiling(sources) * np.sqrt(variance)).reshape(shape)[()]

    def expected(
        self,
        flux: ArrayLike | None = None,
        index: ArrayLike | None = None,
        ra: ArrayLike | None = None,
        dec: ArrayLike | None = None,
        **more: ArrayLike,
    ) -> tuple[float, float]:
        """How many of these sources a search finds, and the standard deviation of that number.

        The deviation includes both chance and the function's own uncertainty.
        """
        sources, _ = self._sources(flux=flux, index=index, ra=ra, dec=dec, **more)
        features, ln_counts, ceiling = (
            self._features(sources),
            self._ln_counts(sources),
            self._ceiling(sources),
        )
        p = ceiling * height(features.predictors(self._coefficients), ln_counts)
        gradient = ceiling @ features.gradient(self._coefficients, ln_counts)
        return float(p.sum()), float(np.sqrt(p @ (1 - p) + gradient @ self._covariance @ gradient))

    def sensitivity(
        self,
        ra: ArrayLike,
        dec: ArrayLike,
        index: ArrayLike | None = None,
        *,
        probability: float = 0.5,
        **more: ArrayLike,
    ) -> u.Quantity:
        """The flux, or without an exposure the photons, at which a source is found with this probability.

        It is infinite where no source reaches that: outside the searched sky, or on a bright real source.
        """
        if not 0 < probability < 1:
            raise InputError(f"probability must lie between 0 and 1, not {probability}")
        sources, shape = self._sources(counts=1, index=index, ra=ra, dec=dec, **more)
        with np.errstate(divide="ignore"):
            needed = probability / self._ceiling(sources)
        ln_counts = ln_counts_at(self._features(sources).predictors(self._coefficients), needed)
        return u.Quantity(np.exp(ln_counts - self._ln_exposure(sources)).reshape(shape), self._unit)

    def sensitivity_map(
        self,
        index: ArrayLike | None = None,
        *,
        probability: float = 0.5,
        output: PathLike | None = None,
        overwrite: bool = False,
        **more: ArrayLike,
    ) -> Table:
        """`sensitivity` on a nested, equatorial HEALPix grid, which `output` gets as a FITS map.

        Whatever is left out takes the middle of what was injected.
        """
        traits = self.typical | {name: v for name, v in ({"index": index} | more).items() if v is not None}
        pixels, ra, dec = self._maps.pixels()
        values = self.sensitivity(ra, dec, probability=probability, **traits)
        table = Table({"pixel": pixels, "ra": ra * u.deg, "dec": dec * u.deg})
        table["sensitivity"] = column(values.value, f"Found with probability {probability:g}", values.unit)
        keys = {"index": "MAPINDEX", "duty": "MAPDUTY", "flare_length": "MAPFLARE"}
        table.meta = {**self.trials.meta, "NSIDE": self._maps.nside, "MAPPROB": probability}
        table.meta |= {keys[name]: float(_convert(name, value)) for name, value in traits.items()}
        if output is not None:
            columns = {"SENSITIVITY": values.astype(np.float32) if self.has_flux else values.value}
            write_map(output, self._maps.nside, pixels, columns, table.meta, overwrite)
        return table

    def coverage(
        self,
        flux: ArrayLike | None = None,
        index: ArrayLike | None = None,
        *,
        min_latitude: float = 0.0,
        region: RegionInput = None,
        slope: float | None = None,
        **more: ArrayLike,
    ) -> u.Quantity:
        """The sky coverage: the probability of detection, summed over the searched sky, in deg².

        Parameters
        ----------
        min_latitude, region
            Count only the sky at a greater \\|b\\| in degrees, and inside this shape.
        slope
            If given, `flux` is the measured flux and not the true one, in a population with N(>S) ∝ S^−slope.
            The area then includes the sources that scatter to that flux (Eddington bias), and can exceed
            the sky's.
        """
        _, ra, dec = self._maps.pixels()
        wanted = np.abs(icrs_to_galactic(ra, dec)[1]) >= u.Quantity(min_latitude, u.deg).value
        wanted &= True if region is None else parse_region(region).contains(ra, dec)
        rows = np.flatnonzero(wanted)[evenly(int(wanted.sum()), AREA_SAMPLES)]
        sources, shape = self._sources(flux=flux, index=index, ra=0, dec=0, **more)
        in_flux, areas = "flux" in sources, np.zeros(len(sources["ra"]))
        with np.errstate(divide="ignore"):
            ln_brightness = np.log(sources["flux" if in_flux else "counts"])
        scattered = None
        if slope is not None:
            typical = np.median(self._features(self._injected).predictors(self._coefficients), axis=1)
            scattered = scatter_curve(self._used, typical, slope)
        kinds, kind = np.unique([sources[name] for name in self._traits], axis=1, return_inverse=True)
        for number, traits in enumerate(kinds.T if len(rows) else ()):
            places = {
                name: np.full(len(rows), value) for name, value in zip(self._traits, traits, strict=True)
            }
            places |= {"ra": ra[rows], "dec": dec[rows]}
            predictors, ceiling = self._features(places).predictors(self._coefficients), self._ceiling(places)
            ln_exposure = self._ln_exposure(places) if in_flux else np.zeros(len(rows))
            members = np.flatnonzero(kind.ravel() == number)
            for some in np.array_split(members, len(members) // 256 + 1):
                ln_counts = ln_brightness[some, None] + ln_exposure
                p = height(predictors, ln_counts if scattered is None else np.array(np.inf))
                if scattered is not None:
                    p = p * np.interp(ln_counts - predictors[0], *scattered, left=0)
                areas[some] = (ceiling * p).mean(axis=1)
        return areas.reshape(shape) * (self._maps.searched.area * wanted.mean()) * u.deg**2

    def bias(self) -> Table:
        """Bias and scatter of the recovered flux, index and position, by brightness over the threshold."""
        return bias_table(self._used)

    @property
    def typical(self) -> dict[str, float]:
        """The middle of the injected indices, and of any duty cycles and flare lengths."""
        middles = {"index": np.mean(self._limits["index"])}
        middles |= {name: np.sqrt(np.prod(self._limits[name])) for name in self._traits[1:]}
        return {name: float(np.clip(float(f"{v:.2g}"), *self._limits[name])) for name, v in middles.items()}

    @property
    def _unit(self) -> u.UnitBase:
        return FLUX if self.has_flux else u.dimensionless_unscaled

    @staticmethod
    def _place(sources: Sources) -> tuple[Floats, Floats]:
        return sources["ra"], sources["dec"]

    def _sources(self, **given: Any) -> tuple[Sources, tuple[int, ...]]:
        """The arguments, checked, broadcast and flattened, and their common shape."""
        given = {name: value for name, value in given.items() if value is not None}
        if unknown := sorted(given.keys() - {"flux", "counts", "ra", "dec", *self._traits}):
            raise InputError(f"this selection function does not depend on {unknown[0]}")
        if ("flux" in given) == ("counts" in given):
            raise InputError("give either flux or counts")
        if "flux" in given and not self.has_flux:
            raise InputError("this selection function has no exposure, so it knows no fluxes; give counts=")
        for name in ("ra", "dec", *self._traits):
            if name not in given and (name in ("ra", "dec") or np.ptp(self._limits[name])):
                raise InputError(f"give the sources' {name}")
        values = {name: _convert(name, value) for name, value in given.items()}
        for name in self._traits:
            low, high = self._limits[name]
            value = values.get(name, np.array(low))
            # The extremes of a drawn range fall a little short of its ends.
            slack = 0.02 * (high - low if name == "index" else value) + 1e-9
            if ((value < low - slack) | (value > high + slack)).any():
                text = f"{name} beyond the injected {low:.3g} to {high:.3g} counts as the nearest of those"
                warnings.warn(text, stacklevel=3)
            values[name] = np.clip(value, low, high)
        try:
            arrays = np.broadcast_arrays(*values.values())
        except ValueError:
            raise InputError(f"the shapes of {', '.join(values)} do not broadcast") from None
        return {name: array.ravel() for name, array in zip(values, arrays, strict=True)}, arrays[0].shape

    def _ln_exposure(self, sources: Sources) -> Floats:
        if not self.has_flux:
            return np.zeros(len(sources["ra"]))
        return self._maps.ln_exposure(*self._place(sources), sources["index"])

    def _ln_counts(self, sources: Sources) -> Floats:
        with np.errstate(divide="ignore"):
            if "counts" in sources:
                return np.log(sources["counts"])
            return np.log(sources["flux"]) + self._ln_exposure(sources)

    def _ceiling(self, sources: Sources) -> Floats:
        """What no brightness makes up for: a source must lie in the searched sky, and flare at least once."""
        ceiling = self._maps.searched.contains(*self._place(sources)).astype(float)
        if self.is_variable:
            duration = self.trials.meta["TMAX"] - self.trials.meta["TMIN"]
            ceiling *= chance_of_a_flare(sources["duty"], sources["flare_length"], duration)
        return ceiling

    def _features(self, sources: Sources) -> Features:
        """Part of the stored format: a change here needs a new version of it."""
        maps, place, index = self._maps, self._place(sources), sources["index"]
        ln_background, (wide, close) = maps.ln_background(*place), maps.crowding(*place).T

        def centred(name: str, values: Floats, scale: Any = np.asarray) -> Floats:
            return scale(np.clip(values, *self._limits[name])) - scale(self._limits[name]).mean()

        g, b = centred("index", index), centred("ln_background", ln_background) / 2
        plane = 1 / (1 + np.abs(icrs_to_galactic(*place)[1]) / 3)
        edge = np.exp(-np.abs(maps.coverage.edge_distance(*place)) / (0.3 * maps.radius))
        wide, close, one = np.tanh(wide / 4) * 2, np.tanh(close / 4) * 2, np.ones(len(index))
        middle = [one, g, g * g, b, b * b, g * b, plane, edge, wide, wide * wide, close, g * wide]
        steepness, bend, top = [one, g, b, wide], [one, b], [one, plane, wide, close, g]
        if not self.is_variable:
            ln_rough = maps.rough_threshold(ln_background, index)
        else:
            meta, duty, length = self.trials.meta, sources["duty"], sources["flare_length"]
            duration = meta["TMAX"] - meta["TMIN"]
            ln_rough = maps.rough_flare_threshold(ln_background, sources, meta["WINDOW_S"], duration)
            d, t = centred("duty", duty, np.log) / 2, centred("flare_length", length, np.log) / 2
            # A source with many flares has many chances.
            chances = np.log1p(duty * duration / length) / 2
            middle += [d, t, d * d, t * t, d * t, t * b, chances, duty]
            steepness += [t, chances]
            top += [t, chances]
        return Features(ln_rough, tuple(np.column_stack(one) for one in (middle, steepness, bend, top)))


# The function, its file, or the table of `inject` that carries it.
SelectionInput: TypeAlias = SelectionFunction | TableInput


def _convert(name: str, value: ArrayLike) -> Floats:
    """An argument as plain numbers in the units of the trials."""
    units = {"flux": FLUX, "ra": u.deg, "dec": u.deg, "flare_length": u.s}
    try:
        if name == "flare_length" and isinstance(value, str):
            value = parse_duration(value)
        if name in units and getattr(value, "unit", None) is not None:
            value = u.Quantity(value).to_value(units[name], [(FLUX * u.ph, FLUX), (FLUX * u.ct, FLUX)])
        numbers = np.asarray(value, float)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name}: {error}") from None
    low, high = {"ra": (-720, 720), "dec": (-90, 90), "index": (-np.inf, np.inf)}.get(name, (0, np.inf))
    if not (np.isfinite(numbers) & (numbers >= low) & (numbers <= high)).all():
        raise InputError(f"{name} must be finite, and from {low:g} to {high:g}")
    return numbers
