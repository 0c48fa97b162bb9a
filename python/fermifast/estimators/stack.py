"""`stack`: the joint likelihood of many faint positions."""

import math
from numbers import Real
from typing import Any, Unpack

import astropy.units as u
import numpy as np
from astropy.table import Table

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.opening import open_dataset
from ..datasets.options import DatasetOptions
from ..datasets.targets import PositionInput, TargetInput, check_wanted
from ..errors import InputError, check_range
from ..indexing.tree import Arrays
from ..io.atomic import PathLike
from ..io.inputs import PhotonInput
from ..io.positions import read_positions
from ..io.table_columns import find_column, numbers
from ..io.tables import table_label
from ..model.spectra import USUAL_INDEX, Spectrum
from ..runtime import notice, reporting, running, thread_count
from ..search import deep
from ..search.columns import column, flag_text, pass_through
from ..search.deep_table import LIMIT_ERRORS
from ..search.outputs import check_outputs, finish
from ..search.saving import save_model
from ..search.spectra import FLUX, Spectra
from ..sky.frames import Floats
from ..sky.neighbours import nearest
from .members import Members, ModelSources
from .plotting import check_plot

# By default there are about so many blank positions in all, and for each position a number in this range.
ALL_BLANKS, BLANKS_EACH, MOST_BLANKS = 10_000, (10, 400), 2_000_000
# Chance alone gives 5% of stacks this TS: with the index held, which is half a chi-square of one degree of
# freedom; and with it free, as simulated skies show.
CHANCE_TS, CHANCE_TS_OF_ANY_INDEX = 2.71, 4.0
# Degrees. Closer positions share most of their photons.
OVERLAP = 0.2

Flags = dict[str, np.ndarray]


def stack(
    photons: PhotonInput,
    positions: PositionInput | None = None,
    *,
    target: TargetInput | None = None,
    weights: str | None = None,
    weight_power: float | None = None,
    index: float | None = None,
    max_ts: float | None = None,
    blanks: int | None = None,
    seed: int = 0,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    no_edges: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Table:
    """Fit one power law to many positions together, and stack blank positions nearby for comparison.

    Parameters
    ----------
    positions, target
        As for `probe`.
    weights, weight_power
        Each position's flux is proportional to this column of `positions`, raised to this power: −2 for a
        distance. By default the fluxes are equal.
    index
        Hold the photon index. By default it is fitted, from 1 to 4.
    max_ts
        Leave out the positions of sources that have a higher TS on their own.
    blanks, seed
        The number of blank positions for each position, and the seed that places them. By default about
        10,000 in all; 0 for none.
    plot
        A picture of the likelihood and of the blank stacks: ``.png``, ``.svg`` or ``.pdf``.

    The other arguments are those of `detect`.

    Returns
    -------
    Table
        One row for each position, in order, with its own flux and its profile ``ts_scan``. ``meta`` holds the
        stack: ``TS``, ``INDEX``, ``FLUX``, ``FLUX_ERR`` and ``FLUX_UL`` of the mean position, and from the
        blanks ``TS_5PCT`` and ``P_VALUE``.

    Examples
    --------
    >>> places = [164.0, 165.0, 168.5], [36.0, 41.0, 37.0]
    >>> rows = fermifast.stack("photons.fits", places, spacecraft="spacecraft.fits", blanks=20)
    >>> limit, is_seen = rows.meta["FLUX_UL"], rows.meta["TS"] > rows.meta["TS_5PCT"]
    """
    check_wanted(positions, target)
    _check_numbers(index, max_ts, blanks, seed)
    check_outputs(
        photons, overwrite, output=output, plot=(plot, check_plot), save_model=options.get("save_model")
    )
    with running(threads, quiet):
        given = _weights(positions, weights, weight_power)
        dataset = open_dataset(
            photons,
            options,
            no_edges=no_edges,
            positions=positions,
            target=target,
            streamed=True,
            overwrite=overwrite,
        )
        assert dataset.targets is not None
        ra, dec = dataset.targets.places
        if (blanks or 0) * len(ra) > MOST_BLANKS:
            raise InputError(f"--blanks {blanks} gives over {MOST_BLANKS:,} blank positions in all")
        fit, weight = _fitted(dataset), np.ones(len(ra)) if given is None else given
        sources = ModelSources(fit)
        replaces = sources.of_targets()
        flags = _flags(fit, weight, sources.ts(replaces), max_ts)
        is_used = ~flags["left_out"]
        mean_weight, flux_per_norm = weight[is_used].mean(), _power_laws(fit, USUAL_INDEX)[0][is_used]
        unit, weight = float(flux_per_norm.mean()), weight / mean_weight
        members = Members(
            ra[is_used], dec[is_used], weight[is_used] * unit / flux_per_norm, replaces[is_used]
        )
        each = int(np.clip(ALL_BLANKS // len(members.ra), *BLANKS_EACH)) if blanks is None else blanks
        others = sources.blanks(members, each, np.random.default_rng(seed))
        with reporting("stacking") as report:
            found = _core.stack(fit.model, fit.sky, members, others, index, seed, thread_count(), report)
        table, meta = _results(fit, found, flags, weight, unit)
        table = pass_through(table, dataset.targets.table)
        table.meta = dataset.meta() | {"METHOD": "deep", "COMMAND": "stack"} | meta
        if given is not None:
            table.meta |= {"WEIGHTS": weights, "WPOWER": weight_power or 1.0, "WMEAN": float(mean_weight)}
        if each:
            least = CHANCE_TS_OF_ANY_INDEX if index is None else CHANCE_TS
            table.meta |= {"BLANKS": each, "SEED": seed} | _chance(found["blank_ts"], meta["TS"], least)
        finish(table, output, overwrite)
        save_model(fit)
        if plot is not None:
            from ..figures._stack import write_plot

            write_plot(table, plot, overwrite)
    return table


def _check_numbers(index: float | None, max_ts: float | None, blanks: int | None, seed: int) -> None:
    check_range("seed", seed, 0, 2**63 - 1)
    if index is not None:
        check_range("index", index, 0, 6, Real)
    if max_ts is not None:
        check_range("max-ts", max_ts, 0, 10**9, Real)
    if blanks is not None:
        check_range("blanks", blanks, 0, MOST_BLANKS)


def _weights(positions: PositionInput | None, name: str | None, power: float | None) -> Floats | None:
    """From the positions' column. They are checked before the photons are read."""
    if name is None:
        if power is not None:
            raise InputError("--weight-power needs --weights")
        return None
    if positions is None or not isinstance(name, str):
        raise InputError("--weights is the name of a column of --positions")
    check_range("weight-power", 1 if power is None else power, -10, 10, Real)
    table, label = read_positions(positions), table_label(positions, "the positions")
    if find_column(table, name.lower()) is None:
        raise InputError(f"{label}: has no column {name!r} for --weights, only {', '.join(table.colnames)}")
    values = numbers(table, name.lower())
    with np.errstate(all="ignore"):
        weights = np.where(values >= 0, values ** (1 if power is None else power), np.nan)
    given = table[find_column(table, name.lower())]
    # An empty cell leaves its position out, unless all are.
    is_empty = np.ma.getmaskarray(given) | (np.isnan(values) & (given.dtype.kind == "f"))
    weights[is_empty & ~is_empty.all()] = 0
    if (wrong := np.flatnonzero(~np.isfinite(weights))).size:
        value = given[wrong[0]]
        raise InputError(
            f"{label}: row {wrong[0] + 1} has {name} = {value}, which gives no weight of 0 or more"
        )
    return weights


def _fitted(dataset: Dataset) -> deep.Fit:
    """As `probe`'s, but a saved background gets its diffuse model too, since it is to be estimated again."""
    if dataset.start_origin != "model":
        return deep.fit_sky(dataset, merge=True)
    fit = deep.Fit.empty(dataset.around_targets(), merge=True, refits=True)
    if not fit.is_fitted:
        fit.fit_known()
    return fit


def _flags(fit: deep.Fit, weight: Floats, own_ts: Floats, max_ts: float | None) -> Flags:
    """Those of each position, with a notice for any that matter to the stack."""
    assert fit.dataset.targets is not None
    ra, dec = fit.dataset.targets.places
    flags = fit.field.flags(ra, dec)
    flags["no_exposure"] = np.zeros(len(ra), bool)
    if fit.exposure is None:
        notice("with no exposure the positions count as equally exposed, and there are photons but no fluxes")
    else:
        flags["no_exposure"] = np.isnan(fit.folding.measured_exposure(ra, dec)[:, 0]) & ~flags["outside"]
    is_bright = own_ts > (math.inf if max_ts is None else max_ts)
    is_used = ~(flags["outside"] | flags["no_exposure"] | is_bright) & (weight > 0)
    if not is_used.any():
        raise InputError("no position is left to stack: each has no exposure or weight, or is above --max-ts")
    flags["detected"], flags["overlap"] = own_ts >= deep.DEFAULT_MIN_TS, np.zeros(len(ra), bool)
    flags["overlap"][is_used] = (
        nearest(ra[is_used], dec[is_used], ra[is_used], dec[is_used], 2)[1][:, 1] < OVERLAP
    )
    for raised, text in (
        (~is_used, "are left out of the stack"),
        (
            flags["detected"] & is_used,
            "are detected on their own, and may dominate; --max-ts leaves them out",
        ),
        (flags["overlap"], "overlap others, with which they share their photons"),
    ):
        if raised.any():
            notice(f"{raised.sum():,} of {len(ra):,} positions {text}")
    return flags | {"left_out": ~is_used}


def _power_laws(fit: deep.Fit, index: float) -> tuple[Floats, Floats]:
    """At each target: the flux of the core's amplitude of 1, and the photons of a flux of 1."""
    assert fit.dataset.targets is not None
    ra, dec = fit.dataset.targets.places
    spectra = Spectra.of(fit, ra, dec, {"spectrum": np.tile([0, index, 0, 0, 0.0], (len(ra), 1))}, guess=True)
    return spectra.dnde * spectra.pivot, spectra.counts[..., 0].sum(axis=1) / spectra.flux[..., 0].sum(axis=1)


def _results(
    fit: deep.Fit, found: Arrays, flags: Flags, weight: Floats, unit: float
) -> tuple[Table, dict[str, Any]]:
    """The positions' rows and the stack's numbers. An amplitude of 1 is a mean flux of `unit`."""
    assert fit.dataset.targets is not None
    (ra, dec), is_used = fit.dataset.targets.places, ~flags["left_out"]
    ts, index, index_error, *amplitudes = found["best"].tolist()
    flux, down, up, limit = (unit * amplitude for amplitude in amplitudes)
    # The core's limit holds the index, which the errors do not.
    limit, error = max(limit, flux + LIMIT_ERRORS * up), (down + up) / 2 if down < flux else up

    def spread(values: np.ndarray) -> np.ndarray:
        rows = np.full((len(ra), *values.shape[1:]), np.nan, values.dtype)
        rows[is_used] = values
        return rows

    own, photons = spread(found["members"]), weight * _power_laws(fit, index)[1]
    table = Table({"ra": column(ra, "Right ascension (ICRS)", u.deg)})
    table["dec"] = column(dec, "Declination (ICRS)", u.deg)
    table["weight"] = column(np.where(is_used, weight, 0), "Its flux over the stack's mean flux")
    table["ts"] = column(own[:, 3], "Test statistic of this position alone, at the stack's index")
    quantities = [("n_source", photons, "Fitted photons", None), ("flux", weight, "Photon flux", FLUX)]
    for name, factor, description, kind in quantities[: 1 if fit.exposure is None else 2]:
        for k, (suffix, text) in enumerate(
            (("", description), ("_err", "Error"), ("_ul", "95% upper limit"))
        ):
            table[name + suffix] = column(own[:, k] * unit * factor, f"{text} of this position alone", kind)
    table["flags"] = column(flag_text(flags, len(ra)), "Warnings, joined by commas")
    table["ts_scan"] = column(spread(found["scans"]), "Its part of the stack's TS, by SCANINDX and SCANFLUX")

    per_flux = float(photons[is_used].mean())
    meta: dict[str, Any] = {"NSTACKED": int(is_used.sum()), "TS": ts, "INDEX": index}
    meta |= {"INDEXERR": index_error} if index_error > 0 else {}
    meta |= {"NSRC": per_flux * flux, "NSRC_ERR": per_flux * error, "NSRC_UL": per_flux * limit}
    if fit.exposure is not None:
        law, band = Spectrum.power_law(1.0, index), (fit.edges[0], fit.edges[-1])
        energy = law.energy_flux(*band) / law.flux(*band)
        meta |= {"FLUX": flux, "FLUX_ERR": error, "FLUXERRN": down, "FLUXERRP": up, "FLUX_UL": limit}
        meta |= {"EFLUX": energy * flux, "EFLUX_UL": energy * limit}
    indices = found["indices"]
    if len(indices) > 1 and min(index - indices[0], indices[-1] - index) < 1e-6:
        notice(f"the stack's index is at the end of its range, {index:g}; --index holds another")
    axes = {"SCANINDX": indices, "SCANFLUX": unit * found["amplitudes"]}
    return table, meta | {name: [float(f"{x:.6g}") for x in axis] for name, axis in axes.items()}


def _chance(blank_ts: Floats, ts: float, least: float) -> dict[str, Any]:
    """What the blank stacks say. A field too small to vary enough still gets the `least` threshold."""
    return {
        "TS_5PCT": max(float(np.quantile(blank_ts, 0.95, method="higher")), least),
        "TS_MOST": float(blank_ts.max()),
        "P_VALUE": float((1 + np.count_nonzero(blank_ts >= ts)) / (1 + len(blank_ts))),
        "BLANK_TS": np.quantile(blank_ts, (np.arange(100) + 0.5) / 100).round(2).tolist(),
    }
