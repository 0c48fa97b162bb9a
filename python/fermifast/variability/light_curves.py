"""`lightcurve`: the brightness of given positions against time."""

from numbers import Real
from typing import Any, Unpack

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..datasets.dataset import Dataset
from ..datasets.opening import open_dataset
from ..datasets.options import DatasetOptions
from ..datasets.sun_and_moon import PSF_FRACTION, coincides
from ..datasets.targets import PositionInput, TargetInput, check_wanted
from ..errors import InputError
from ..indexing.tree import Arrays
from ..io.atomic import PathLike
from ..io.inputs import DurationInput, IntervalsInput, PhotonInput, TimeInput
from ..io.times import parse_duration
from ..photons import gti as good_time
from ..runtime import notice, reporting, running, thread_count
from ..search import deep
from ..search.columns import column
from ..search.outputs import check_outputs, finish
from ..search.saving import save_model
from ..search.spectra import FLUX, Spectra
from ..sky.frames import Floats, lonlat_to_vector
from . import slicing
from .flare_table import RATE, add_times
from .flaring import ROUGH
from .observation import exposure_in_time, exposure_origin, windows_of
from .slicing import Cuts

MAX_ROWS = 20_000_000
# Blocks are built from this many cells, unless --bin is given. The work can grow as their square.
DEFAULT_CELLS, MAX_CELLS = 500, 50_000
DEFAULT_FALSE_ALARM = 0.05
# A bin's exposure is rough if it is known no better than this.
ROUGH_ERROR = 0.3
# A bin with a lower TS is flagged as an upper limit.
DETECTED_TS = 4.0


def lightcurve(
    photons: PhotonInput,
    positions: PositionInput | None = None,
    *,
    target: TargetInput | None = None,
    bin: DurationInput | None = None,
    intervals: IntervalsInput | None = None,
    blocks: bool = False,
    false_alarm: float | None = None,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    no_edges: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Table:
    """Fit the brightness of each position in each bin of time, with the shape of its mean spectrum.

    Parameters
    ----------
    positions, target
        As for `probe`.
    bin
        The length of the bins, such as ``"7d"``. They start at ``tmin``, or with the photons.
    intervals
        Bins of your own: a file or table with ``tstart`` and ``tstop``, or pairs of times.
    blocks, false_alarm
        Join the bins into Bayesian blocks, which split a steady source with this probability (0.05).
    plot
        A picture of the light curves: ``.png``, ``.svg``, or ``.pdf``, which holds them all.

    The other arguments are those of `detect`. With ``spacecraft``, each bin's exposure is computed;
    without, it is estimated from the photons.

    Returns
    -------
    Table
        One row for each position and bin, by position and then by time. ``source`` is the position's row.

    Examples
    --------
    >>> curve = fermifast.lightcurve("photons.fits", target="166.11,38.21", bin="2d")
    >>> points = curve["tstart", "rate", "rate_err"]
    """
    check_wanted(positions, target)
    false_alarm = _check_binning(bin, intervals, blocks, false_alarm)
    seconds = None if bin is None else parse_duration(bin)
    check_outputs(
        photons, overwrite, output=output, plot=(plot, _check_plot), save_model=options.get("save_model")
    )
    with running(threads, quiet):
        listed = None if intervals is None else slicing.read_intervals(intervals)
        dataset = open_dataset(
            photons,
            options,
            no_edges=no_edges,
            positions=positions,
            target=target,
            needs_times=True,
            overwrite=overwrite,
        )
        assert dataset.targets is not None
        ra, dec = dataset.targets.places
        cuts = _cuts(dataset, seconds, listed, blocks, options.get("tmin"))
        if len(ra) * len(cuts) > MAX_ROWS:
            raise InputError(
                f"{len(ra):,} positions in {len(cuts):,} bins are above the limit of {MAX_ROWS:,} together; "
                "use fewer of either"
            )
        fit = deep.fit_sky(dataset, quick=True)
        measured = fit.probe_targets(bands=False)
        save_model(fit)
        with reporting("fitting the bins") as report:
            curves = windows_of(fit, [cuts], exposure_in_time(fit)).curves(
                fit, measured, false_alarm, thread_count(), report
            )
        table = _table(fit, cuts, dataset.targets.names, (ra, dec), measured.arrays(), *curves)
        table.meta = dataset.meta() | {"METHOD": "lightcurve", "SHARES": exposure_origin(dataset)}
        table.meta |= {} if listed is not None else {"BIN": cuts.seconds}
        table.meta |= {"BLOCKS": false_alarm} if blocks else {}
        finish(table, output, overwrite)
        if plot is not None:
            from ..figures._light_curves import write_plot

            write_plot(table, plot, overwrite)
    return table


def _check_binning(
    bin: DurationInput, intervals: IntervalsInput, blocks: bool, false_alarm: float | None
) -> float | None:
    """The false-alarm probability of the blocks, if they are wanted."""
    if intervals is not None and (bin is not None or blocks):
        raise InputError("--intervals fixes the bins; it does not go with --bin or --blocks")
    if intervals is None and bin is None and not blocks:
        raise InputError("give --bin, such as 7d, or --blocks, or --intervals")
    if false_alarm is None:
        return DEFAULT_FALSE_ALARM if blocks else None
    if not blocks:
        raise InputError("--false-alarm needs --blocks")
    if not (isinstance(false_alarm, Real) and 0 < false_alarm < 1):
        raise InputError(f"--false-alarm must lie between 0 and 1, not {false_alarm}")
    return float(false_alarm)


def _cuts(
    dataset: Dataset, seconds: float | None, listed: Floats | None, blocks: bool, origin: TimeInput | None
) -> Cuts:
    gti = dataset.gti
    if listed is not None:
        return slicing.listed(gti, listed)
    if seconds is None:
        seconds, origin = (gti[-1, 1] - gti[0, 0]) / DEFAULT_CELLS, None
    cuts = slicing.bins(gti, float(seconds), "--bin", origin)
    if blocks and len(cuts) > MAX_CELLS:
        raise InputError(f"--blocks takes at most {MAX_CELLS:,} bins, not {len(cuts):,}; lengthen --bin")
    return cuts


def _check_plot(plot: PathLike, overwrite: bool) -> None:
    from ..figures._light_curves import check_plot_output

    check_plot_output(plot, overwrite)


def _table(
    fit: deep.Fit,
    cuts: Cuts,
    names: np.ndarray,
    places: tuple[Floats, Floats],
    steady: Arrays,
    curves: Arrays,
    points: Arrays,
) -> Table:
    from scipy.special import chdtrc

    source = np.repeat(np.arange(len(names)), curves["points"].astype(int))
    start, stop = (cuts.edges[points[name].astype(int)] for name in ("first", "end"))
    # Beyond the field only wings are seen, which give no reliable flux or limit.
    inside = fit.field.coverage.contains(*places)
    blank = np.where(inside, 1.0, np.nan)
    table = Table({"name": column(names[source], "The position's name")}, copy=False)
    table["source"] = column(source, "Row of the positions")
    table["ra"] = column(places[0][source], "Right ascension (ICRS)", u.deg)
    table["dec"] = column(places[1][source], "Declination (ICRS)", u.deg)
    add_times(table, start, stop)
    table["ts"] = column(points["ts"] * blank[source], "Test statistic of the source against none")
    table["n_photons"] = column(
        points["n_photons"].astype(np.int64), "Photons whose circles cover the position"
    )

    # Where a source fills the field, so little background cannot correct the exposure: the good time stands.
    scale = np.where((curves["rough"] > 0)[source], points["scale"], 1.0)

    def add(name: str, per_photon: Floats, description: str, unit: Any) -> None:
        unit_source = per_photon[source] * scale
        table[name] = column(points["amplitude"] * unit_source, description, unit)
        table[f"{name}_err"] = column(points["error"] * unit_source, f"Error of {name}", unit)
        table[f"{name}_ul"] = column(points["upper_limit"] * unit_source, f"95% upper limit on {name}", unit)

    fraction = points["fraction"] * blank[source]
    table["n_source"] = column(points["amplitude"] * fraction * points["scale"], "Fitted photons")
    rate = blank / good_time.duration(fit.dataset.gti)
    add("rate", rate, "Photons per good second, at the position's mean exposure", RATE)
    if fit.exposure is not None:
        per_photon = Spectra.of(fit, *places, curves).flux[..., 0].sum(axis=1) * blank
        add("flux", per_photon, "Photon flux from EMIN to EMAX", FLUX)
    table["exposure_share"] = column(fraction, "The bin's fraction of the position's exposure")
    table["exposure_share_err"] = column(fraction / np.sqrt(points["strength"]), "Error of exposure_share")
    table["flags"] = column(
        _flags(fit, places, source, start, stop, curves, points), "Warnings, joined by commas"
    )

    table["index"] = column((steady["index"] * blank)[source], "Photon index over all time")
    table["mean_rate"] = column((curves["mean"] * rate)[source], "The best constant rate", RATE)
    if fit.exposure is not None:
        table["mean_flux"] = column((curves["mean"] * per_photon)[source], "The best constant flux", FLUX)
    freedom = np.maximum(curves["exposed"] - 1, 0).astype(np.int64)
    index = np.where(freedom > 0, curves["variability"], np.nan) * blank
    table["variability_index"] = column(index[source], "Gain in ts from a free flux in each fixed bin")
    table["variability_dof"] = column(freedom[source], "Its degrees of freedom")
    table["variability_p"] = column(chdtrc(freedom, index)[source], "Chance of that gain for a steady source")
    return table


def _flags(
    fit: deep.Fit,
    places: tuple[Floats, Floats],
    source: np.ndarray,
    start: Floats,
    stop: Floats,
    curves: Arrays,
    points: Arrays,
) -> np.ndarray:
    flags = {name: raised[source] for name, raised in fit.field.flags(*places).items()}
    exposed = (points["fraction"] > 0) & ~flags["outside"]
    is_filled = exposed & (curves["rough"] > 0)[source]
    flags["no_exposure"] = points["fraction"] <= 0
    flags["rough_exposure"] = is_filled | exposed & (points["strength"] < ROUGH_ERROR**-2)
    flags["upper_limit"] = exposed & (points["ts"] < DETECTED_TS)
    vectors = lonlat_to_vector(*places)[source]
    for body in ("sun", "moon"):
        flags[body] = coincides(body, vectors, start, stop, PSF_FRACTION * fit.field.radius)
    if is_filled.any():
        notice(ROUGH)
    elif flags["rough_exposure"].any() and exposure_origin(fit.dataset) == "photons":
        notice(
            f"in {flags['rough_exposure'].sum():,} bins, too few photons give only a rough estimate of the "
            "exposure (flag rough_exposure); give --spacecraft, a wider field or longer bins"
        )
    # Few sets of flags occur, so each is spelt out once.
    codes, which = np.unique(sum(raised << k for k, raised in enumerate(flags.values())), return_inverse=True)
    return np.array([",".join(name for k, name in enumerate(flags) if code >> k & 1) for code in codes])[
        which
    ]
