"""The `exposure` call."""

from dataclasses import replace
from typing import Unpack

from astropy.table import Table

from .errors import InputError
from .indexing.options import SelectionOptions, inherited_options, split_options
from .io.atomic import PathLike
from .io.exposure_tables import (
    PHASE_FRACTION,
    check_exposure_output,
    exposure_table,
    map_positions,
    plane_energies,
    write_exposure,
)
from .io.inputs import PhotonInput
from .io.spacecraft import read_spacecraft
from .photons.cut_cards import cut_cards
from .photons.gti import duration, union
from .photons.reading import read_photons
from .response.exposure import load_exposure
from .response.livetime import CubeExposure
from .response.loading import load_response
from .runtime import notices_meta, running, status

NSIDES = (4, 8, 16, 32, 64, 128)


def exposure(
    photons: PhotonInput,
    *,
    ltcube: PathLike | None = None,
    nside: int = 32,
    output: PathLike | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    threads: int | None = None,
    **options: Unpack[SelectionOptions],
) -> Table:
    """Map the exposure of the whole sky, for the same cuts as a search of these photons.

    Parameters
    ----------
    photons, **options
        The photons, their cuts and their response, as for `Index`.
    spacecraft, ltcube
        Spacecraft files, or a livetime cube. One is needed.
    nside
        The map's HEALPix resolution.
    output
        A FITS file, in the layout of gtexpcube2's HEALPix maps.

    Returns
    -------
    Table
        ``ra``, ``dec`` and ``exposure``, a vector of cm² s at the energies ``meta["ENERGIES"]`` (MeV), for
        all the chosen event types together. The table and the file serve as the `exposure` of other calls.

    Examples
    --------
    >>> exposure = fermifast.exposure("photons.fits", spacecraft="spacecraft.fits", nside=8)
    >>> catalog = fermifast.detect("photons.fits", exposure=exposure)
    """
    (cuts, choice), inherited = split_options(options, SelectionOptions), inherited_options(photons)
    choice = {name: inherited[name] for name in inherited.keys() & {"irf", "caldb"}} | choice
    spacecraft = cuts.pop("spacecraft", inherited.get("spacecraft"))
    no_spacecraft = spacecraft is None or (isinstance(spacecraft, list | tuple) and not spacecraft)
    if no_spacecraft and ltcube is None:
        raise InputError("the exposure needs --spacecraft or --ltcube")
    if nside not in NSIDES:
        raise InputError(f"--nside must be a power of 2 from {NSIDES[0]} to {NSIDES[-1]}, not {nside}")
    if output is not None:
        check_exposure_output(output, overwrite)
    with running(threads, quiet):
        pointing = None if no_spacecraft else read_spacecraft(spacecraft)
        selection = read_photons(photons, spacecraft=pointing, **cuts).selection
        if (good_time := selection.gti) is None:
            raise InputError("the photons have no times, so their exposure is unknown")
        response = load_response(selection, **choice)
        zenith = "no zenith cut" if selection.zmax is None else f"zenith < {selection.zmax:g}°"
        status(f"{duration(good_time):,.0f} s of good time, {zenith}, {response.name} ({response.origin})")
        source = load_exposure(selection, response, spacecraft=pointing, ltcube=ltcube)
        assert source is not None
        energies = plane_energies(selection.emin, max(selection.emax, 1.01 * selection.emin))
        values = source.at(*map_positions(int(nside)), energies).sum(axis=1)
        if isinstance(source, CubeExposure):
            # The header states the zenith cut that the values hold.
            selection = replace(selection, zmax=source.zmax)
        cards = cut_cards(selection, response.name) | {"IRF": response.name, "CALDB": response.origin}
        cards[PHASE_FRACTION] = selection.phase_fraction
        table = exposure_table(values, energies, union(good_time), cards)
        table.meta.update(notices_meta())
        if output is not None:
            write_exposure(table, output, overwrite)
        return table
