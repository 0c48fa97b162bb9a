"""`sed`: a source's spectrum in bands of energy."""

from typing import Unpack

import numpy as np
from astropy.table import Table

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.opening import open_dataset
from ..datasets.options import DatasetOptions
from ..datasets.targets import PositionInput, TargetInput, check_wanted, with_catalogue
from ..indexing.tree import Arrays
from ..io.atomic import PathLike
from ..io.inputs import PhotonInput, ValuesInput
from ..runtime import notice, running
from ..search import deep
from ..search.deep_table import mention_unconverged
from ..search.folding import Folding
from ..search.known import Freedom
from ..search.nearest_known import add_associations
from ..search.outputs import check_outputs, finish
from ..search.saving import save_model
from ..search.target_sources import blends, check_spectrum, with_targets
from ..sky.frames import Floats
from .bands import Bands, cuts_bins
from .flux_points import META, Target, flux_points
from .plotting import check_plot

# The lowest energy that is read unless the user asks for less, and the lowest that the LAT sees, in MeV.
USUAL_EMIN, LEAST_EMIN = 100.0, 20.0


def sed(
    photons: PhotonInput,
    positions: PositionInput | None = None,
    *,
    target: TargetInput | None = None,
    bands: ValuesInput | None = None,
    spectrum: str | None = None,
    no_blends: bool = False,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    no_edges: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Table:
    """Fit each target's flux in bands of energy, with its neighbours and the background free in each band.

    Parameters
    ----------
    positions, target
        As for `probe`. A name with no ``known`` or ``model`` makes the fetched 4FGL the known sources.
    bands
        The edges, such as ``[1e3, 1e4, 1e5]`` or ``"1GeV,10GeV,100GeV"``; a number of bands; or
        ``"4/decade"``. By default one to four in a decade, as the target's brightness suits.
    spectrum
        As for `fit`. It gives the shape within each band.
    no_blends
        Leave out other sources at a target's place, such as a nebula's pulsar. By default their sum is
        measured, since no band can tell them apart.
    plot
        A picture of the spectra: ``.png``, ``.svg``, or ``.pdf``, which holds them all.

    The other arguments are those of `detect`.

    Returns
    -------
    Table
        One row for each target and band, with the columns of a likelihood SED, which gammapy's ``FluxPoints``
        reads. With no exposure there are no fluxes, only ``n_source``.

    Examples
    --------
    >>> rows = fermifast.sed("photons.fits", target="166.11,38.21", bands=3, spacecraft="spacecraft.fits")
    >>> points = rows["e_ref", "e2dnde", "e2dnde_err", "is_ul"]
    """
    check_wanted(positions, target)
    check_spectrum(spectrum)
    wanted = None if bands is None else Bands.parse(bands)
    lowest = wanted.edges[0] if wanted is not None and wanted.edges else USUAL_EMIN
    if LEAST_EMIN <= lowest < USUAL_EMIN and options.get("emin") is None:
        options["emin"] = lowest
    options = with_catalogue(options, target)
    check_outputs(
        photons, overwrite, output=output, plot=(plot, check_plot), save_model=options.get("save_model")
    )
    with running(threads, quiet):
        dataset = open_dataset(
            photons,
            options,
            no_edges=no_edges,
            positions=positions,
            target=target,
            streamed=wanted is None,
            overwrite=overwrite,
        )
        edges = None if wanted is None else wanted.within(dataset.selection.emin, dataset.selection.emax)
        fit = _fitted(
            dataset, spectrum, merge=edges is None or not cuts_bins(edges, Folding.of(dataset).edges)
        )
        if fit.exposure is None:
            notice("with no exposure the bands have photons, but no fluxes; give --spacecraft or --exposure")
        table = flux_points(fit, *_measured(fit, no_blends), edges)
        add_associations(table, fit.dataset)
        table.meta = dataset.meta() | {"METHOD": "deep", "COMMAND": "sed"}
        table.meta |= {} if fit.exposure is None else META
        mention_unconverged(table)
        finish(table, output, overwrite)
        save_model(fit)
        if plot is not None:
            from ..figures._spectra import write_plot

            write_plot(table, plot, overwrite)
    return table


def _fitted(dataset: Dataset, kind: str | None, merge: bool) -> deep.Fit:
    """The known sources, the bright ones, and any that lie near the targets."""
    if kind is None:
        return deep.fit_sky(dataset, merge=merge, quick=True, holds_targets=True)
    dataset = with_targets(dataset, kind).around_targets()
    assert dataset.targets is not None
    fit = deep.Fit.empty(dataset, merge, freedom=Freedom(targets_keep_form=True))
    if dataset.start_origin == "model":
        fit.fit_known()
    else:
        fit.search_at(*dataset.targets.places, deep.DEFAULT_MIN_TS, deep.DEFAULT_NSIDE)
    return fit


def _measured(fit: deep.Fit, no_blends: bool) -> tuple[_core.Measurements, list[Target]]:
    """The dataset's targets, with those that share a place as one. Unless `no_blends`, other sources join."""
    assert fit.dataset.targets is not None
    measured, names = fit.probe_targets(bands=False), fit.dataset.targets.names.tolist()
    values, count = measured.arrays(), len(names)
    if not no_blends:
        sources = fit.model.sources()
        others = np.setdiff1d(blends(_places(values), _places(sources))[1], values["replaces"].astype(int))
        if len(others):
            ra, dec, known = (np.r_[values[name], sources[name][others]] for name in ("ra", "dec", "known"))
            measured = fit.probe(ra, dec, bands=False, known=known)
            values = measured.arrays()
            found = np.full(len(others), "a source that was found")
            names += list(found if fit.known is None else fit.known.values("name", known[count:], found[0]))
    first, second = blends(_places(values), _places(values))
    leader = np.arange(len(names))
    np.minimum.at(leader, first, second)
    targets = []
    for row in np.unique(leader[:count]).tolist():
        # Each of the model's sources counts once, and a place that has none is one source.
        members = np.flatnonzero(leader == row)
        numbers, places = np.unique(values["replaces"][members], return_index=True)
        parts = np.sort(members[places[numbers >= 0] if numbers[-1] >= 0 else places]).tolist()
        if len(members) > 1:
            listed = ", ".join(names[k] for k in members)
            hint = "; --no-blends measures only those that are named" * int(members[-1] >= count)
            notice(f"{listed}: share one place, so their sum is measured{hint}")
        targets.append(Target(" + ".join(names[k] for k in parts), row, parts))
    return measured, targets


def _places(values: Arrays) -> tuple[Floats, Floats, Floats]:
    return values["ra"], values["dec"], values["extension"]
