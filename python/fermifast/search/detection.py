"""`detect`: from photons to a catalogue."""

from typing import Any, Unpack

from astropy.table import Table

from ..datasets.field import check_nside
from ..datasets.opening import open_dataset
from ..datasets.options import DatasetOptions, check_method
from ..errors import InputError
from ..io.atomic import PathLike
from ..io.healpix_maps import check_map_output
from ..io.inputs import PhotonInput, RegionInput, TableInput
from ..runtime import running
from . import deep, flat
from .columns import by_falling_ts
from .deep_table import catalogue, deep_meta, mention_unconverged
from .methods import default_nside, search_settings, threshold
from .nearest_known import add_nearest_known
from .outputs import check_outputs, finish, map_nside, write_background, write_residuals, write_ts_map
from .saving import save_model


def detect(
    photons: PhotonInput,
    *,
    method: str = "deep",
    output: PathLike | None = None,
    min_ts: float | None = None,
    max_false: float | None = None,
    null: TableInput | None = None,
    nside: int | None = None,
    region: RegionInput = None,
    no_edges: bool = False,
    map: PathLike | None = None,
    residuals: PathLike | None = None,
    match: TableInput | None = None,
    holes: bool = False,
    no_refine: bool = False,
    save_background: PathLike | None = None,
    glow: PathLike | None = None,
    extra_rounds: int = 0,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Table:
    """Find the sources in a set of photons.

    Parameters
    ----------
    photons, **options
        The photons, their cuts and their response, as for `Index`; or an `Index`.
    method
        ``deep`` fits a background, spectra and neighbours. ``flat`` is the FermiFAST paper's method.
    output
        A file for the catalogue: ``.fits``, ``.ecsv``, ``.csv``, ``.vot`` or ``.reg``.
    min_ts
        By default 25 for ``deep``, and 42.8, the paper's 5 sigma, for ``flat``.
    max_false
        In place of `min_ts`: the false sources to expect. Without `null`, null skies are searched first.
    null
        The output of `null` for these photons and options. With it or `max_false`, rows have ``p_false``.
    nside
        The HEALPix grid. By default it suits the photons' PSF.
    region, no_edges
        Search only this part of the sky; make no allowance for the edge of the photons' sky.
    map
        A HEALPix FITS file for the TS map.
    residuals
        For ``deep``: a HEALPix FITS file for the photons less the model, in standard deviations.
    match
        A reference catalogue, whose counterparts are added as columns.
    holes, no_refine
        For ``flat``: list deficits too; leave positions on the grid.
    ltcube, exposure
        For ``deep``: a livetime cube or exposure maps. With either, or with ``spacecraft``, rows have fluxes.
    diffuse, isotropic, no_diffuse
        For ``deep``: the LAT team's background models. By default, those that `fetch` got or that are in
        ``$FERMI_DIFFUSE_DIR``. Without them, or with ``diffuse="none"`` or `no_diffuse`, the photons give it.
    known, templates
        For ``deep``: sources to start from, as `SkyModel.read` takes them, and their templates' folder.
    model, save_model
        For ``deep``: a saved sky, which is fitted with no search; a file for the fitted sky.
    no_dispersion
        For ``deep``: leave out the energy dispersion.
    save_background
        For ``deep``: a HEALPix FITS file for the fitted diffuse background. `glow` is its older name.
    extra_rounds
        For ``deep``: rounds to add after the fit has settled, as a check that it has.

    Returns
    -------
    Table
        One row for each source, by falling ``ts``. ``meta`` holds the run's settings and notices.

    Examples
    --------
    >>> catalog = fermifast.detect("photons.fits", emin="1GeV", spacecraft="spacecraft.fits")
    >>> bright = catalog[catalog["ts"] > 100]["name", "flux", "index"]
    """
    deep_only = {"save_background": save_background, "glow": glow, "extra_rounds": extra_rounds}
    deep_only["residuals"] = residuals
    check_method(method, deep_only, {"holes": holes, "no_refine": no_refine})
    if glow is not None and save_background is not None:
        raise InputError("--glow is an older name of --save-background; give one of them")
    save_background = save_background or glow
    alarms = None
    if max_false is not None or null is not None:
        from ..biases.thresholding import FalseAlarms

        alarms = FalseAlarms(null, max_false, min_ts)
    min_ts = threshold(method, min_ts)
    check_nside(nside)
    check_outputs(
        photons,
        overwrite,
        output=output,
        save_model=options.get("save_model"),
        map=(map, check_map_output),
        residuals=(residuals, check_map_output),
        save_background=(save_background, check_map_output),
    )
    with running(threads, quiet):
        if match is not None:
            from ..comparison.matching import add_counterparts
            from ..comparison.sources import load_sources

            # A bad reference should fail before the search, not after it.
            load_sources(match, "the reference")
        dataset = open_dataset(
            photons,
            options,
            method=method,
            region=region,
            no_edges=no_edges,
            streamed=True,
            overwrite=overwrite,
        )
        field = dataset.field
        grid = nside or default_nside(method, field)
        if alarms is not None:
            min_ts = alarms.threshold(dataset, method, grid) or min_ts
        meta: dict[str, Any] = search_settings(method, min_ts, grid)
        if method == "flat":
            found = flat.scan(dataset.sky(), field, grid)
            table = flat.catalogue(dataset.sky(), field, found, min_ts, holes, not no_refine)
        else:
            fit = deep.fit_sky(dataset, min_ts, grid, extra_rounds=max(extra_rounds, 0), merge=True)
            measured = fit.measure(min_ts)
            table = catalogue(fit, min_ts, measured)
            add_nearest_known(table, dataset)
            mention_unconverged(table)
            meta |= {"ROUNDS": fit.rounds} | deep_meta(fit)
            if map is not None:
                found = fit.ts_map(nside or map_nside(field))
        table = by_falling_ts(table)
        table.meta = dataset.meta() | meta
        if alarms is not None:
            table = alarms.annotate(table)
        if match is not None:
            table = add_counterparts(table, match)
        finish(table, output, overwrite)
        if method == "deep":
            save_model(fit, measured)
            write_residuals(residuals, fit, table.meta, overwrite)
        if map is not None:
            write_ts_map(map, found, field, table.meta, overwrite)
        if save_background is not None:
            write_background(save_background, fit, table.meta, overwrite)
    return table
