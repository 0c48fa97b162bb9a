"""`lightcurve`: the brightness of given positions against time."""

import zlib
from concurrent.futures import Executor
from dataclasses import asdict
from numbers import Real
from typing import Unpack

from astropy.table import Table

from ..datasets.dataset import Dataset
from ..datasets.options import DatasetOptions
from ..datasets.targets import PositionInput, TargetInput, check_wanted, with_catalogue
from ..errors import InputError
from ..io.atomic import PathLike
from ..io.inputs import DurationInput, IntervalsInput, PhotonInput, TimeInput
from ..io.times import parse_duration
from ..runtime import running
from ..search import deep
from ..search.near_targets import open_near
from ..search.nearest_known import add_associations
from ..search.outputs import check_outputs, finish
from ..search.saving import save_model
from ..sky.frames import Floats
from ..tasks.running import runner
from . import slicing
from .curve_fits import Groups, Style, joined, mean_spectra
from .curve_table import curve_table
from .observation import exposure_origin
from .slicing import Cuts

MAX_ROWS = 20_000_000
# Blocks are built from this many cells, unless --bin is given. The work can grow as their square.
DEFAULT_CELLS, MAX_CELLS = 500, 50_000
# The same for bins of equal error, whose work grows only as their number.
ADAPTIVE_CELLS = 10_000
DEFAULT_FALSE_ALARM = 0.05


def lightcurve(
    photons: PhotonInput,
    positions: PositionInput | None = None,
    *,
    target: TargetInput | None = None,
    bin: DurationInput | None = None,
    intervals: IntervalsInput | None = None,
    blocks: bool = False,
    false_alarm: float | None = None,
    adaptive: float | None = None,
    free_index: bool = False,
    no_blends: bool = False,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    no_edges: bool = False,
    executor: Executor | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Table:
    """Fit the brightness of each position in each bin of time.

    Parameters
    ----------
    positions, target
        As for `probe`. A name with no ``known`` or ``model`` makes the fetched 4FGL the known sources.
    bin
        The length of the bins, such as ``"7d"``. They start at ``tmin``, or with the photons.
    intervals
        Bins of your own: a file or table with ``tstart`` and ``tstop``, or pairs of times.
    blocks, false_alarm
        Join the bins into Bayesian blocks, which split a steady source with this probability (0.05).
    adaptive
        Join the bins until each gives the flux with this relative error, such as 0.2.
    free_index
        Fit the photon index in each bin too. By default the spectrum keeps its mean shape.
    no_blends
        Measure known sources at a `target`'s place, such as a pulsar and its nebula, apart and not as a sum.
        Those of `positions` always are.
    plot
        A picture of the light curves: ``.png``, ``.svg``, or ``.pdf``, which holds them all.
    executor, scheduler, checkpoint
        Fit groups of positions as tasks of an executor or of Dask, and keep finished ones in a folder.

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
    _check_binning(bin, intervals, blocks, adaptive)
    style = Style(_false_alarm(blocks, false_alarm), adaptive and float(adaptive), bool(free_index))
    seconds = None if bin is None else parse_duration(bin)
    options = with_catalogue(options, target)
    check_outputs(
        photons, overwrite, output=output, plot=(plot, _check_plot), save_model=options.get("save_model")
    )
    is_spread = not (executor is None and scheduler is None and checkpoint is None)
    with (
        running(threads, quiet),
        runner(executor, scheduler, checkpoint, output if is_spread else None, overwrite, threads) as tasks,
    ):
        listed = None if intervals is None else slicing.read_intervals(intervals)
        dataset = open_near(
            photons,
            options,
            joins_blends=target is not None and not no_blends,
            no_edges=no_edges,
            positions=positions,
            target=target,
            needs_times=True,
            overwrite=overwrite,
        )
        assert dataset.targets is not None
        ra, dec = dataset.targets.places
        cuts = _cuts(dataset, seconds, listed, style, options.get("tmin"))
        if len(ra) * len(cuts) > MAX_ROWS and adaptive is None:
            raise InputError(
                f"{len(ra):,} positions in {len(cuts):,} bins are above the limit of {MAX_ROWS:,} together; "
                "use fewer of either"
            )
        plan = {"METHOD": "lightcurve", "SHARES": exposure_origin(dataset)}
        layout = b"".join(part.tobytes() for part in (ra, dec, dataset.targets.rows, cuts.spans))
        tasks.begin(dataset, plan | {"STYLE": str(asdict(style)), "POSITIONS AND BINS": zlib.crc32(layout)})
        fit = tasks.fitted(dataset, lambda: deep.fit_sky(dataset, merge=True, quick=True, holds_targets=True))
        means = tasks.once(lambda: mean_spectra(fit), "spectra")
        save_model(fit)
        job = Groups.of(fit, cuts, means["rows"], style)
        parts = (
            tasks.run(job, len(job), "fitting the bins")
            if is_spread
            else [job.prepare().curves(job.targets, style)]
        )
        table = curve_table(fit, cuts, means["index"], *joined(parts))
        add_associations(table, dataset)
        table.meta = dataset.meta() | plan | ({} if listed is not None else {"BIN": cuts.seconds})
        chosen = {"BLOCKS": style.false_alarm, "ADAPTIVE": style.adaptive, "FREE_IDX": style.free_index}
        table.meta |= {key: value for key, value in chosen.items() if value}
        finish(table, output, overwrite)
        if plot is not None:
            from ..figures._light_curves import write_plot

            write_plot(table, plot, overwrite)
    return table


def _check_binning(
    bin: DurationInput, intervals: IntervalsInput, blocks: bool, adaptive: float | None
) -> None:
    chooses_bins = bin is not None or blocks or adaptive is not None
    if intervals is not None and chooses_bins:
        raise InputError("--intervals fixes the bins; it does not go with --bin, --blocks or --adaptive")
    if intervals is None and not chooses_bins:
        raise InputError("give --bin, such as 7d, or --blocks, --adaptive or --intervals")
    if adaptive is not None and blocks:
        raise InputError("give --blocks or --adaptive, not both")
    if adaptive is not None and not (isinstance(adaptive, Real) and 0 < adaptive < 1):
        raise InputError(f"--adaptive is a relative error between 0 and 1, such as 0.2, not {adaptive}")


def _false_alarm(blocks: bool, false_alarm: float | None) -> float | None:
    """That of the blocks, if they are wanted."""
    if false_alarm is None:
        return DEFAULT_FALSE_ALARM if blocks else None
    if not blocks:
        raise InputError("--false-alarm needs --blocks")
    if not (isinstance(false_alarm, Real) and 0 < false_alarm < 1):
        raise InputError(f"--false-alarm must lie between 0 and 1, not {false_alarm}")
    return float(false_alarm)


def _cuts(
    dataset: Dataset, seconds: float | None, listed: Floats | None, style: Style, origin: TimeInput | None
) -> Cuts:
    gti = dataset.gti
    if listed is not None:
        return slicing.listed(gti, listed)
    if seconds is None:
        seconds, origin = (
            (gti[-1, 1] - gti[0, 0]) / (ADAPTIVE_CELLS if style.adaptive else DEFAULT_CELLS),
            None,
        )
    cuts = slicing.bins(gti, float(seconds), "--bin", origin)
    if style.false_alarm and len(cuts) > MAX_CELLS:
        raise InputError(f"--blocks takes at most {MAX_CELLS:,} bins, not {len(cuts):,}; lengthen --bin")
    return cuts


def _check_plot(plot: PathLike, overwrite: bool) -> None:
    from ..figures._light_curves import check_plot_output

    check_plot_output(plot, overwrite)
