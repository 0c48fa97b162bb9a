"""`report`: open the inputs, make the sections, write the page."""

from pathlib import Path

from astropy.table import Table

from .. import _core
from ..biases.selection import SelectionInput
from ..comparison.matching import Pairing
from ..comparison.sources import load_sources
from ..comparison.summary import summarise
from ..errors import InputError
from ..figures._cutouts import open_photons, open_ts_map
from ..figures._residuals import open_residuals
from ..io.atomic import PathLike, atomic_output, check_output
from ..io.inputs import AngleInput, CatalogInput, PhotonInput, TableInput
from ..io.tables import table_label
from ..runtime import notice, running
from . import biases, variability
from .browser import MOST_CUTOUTS
from .page import Section, document
from .sections import SECTIONS, settings_of
from .subject import Subject


def report(
    catalog: CatalogInput,
    *,
    output: PathLike,
    reference: CatalogInput | None = None,
    map: PathLike | None = None,
    residuals: PathLike | None = None,
    photons: PhotonInput | None = None,
    selection: SelectionInput | None = None,
    bootstrap: TableInput | None = None,
    null: TableInput | None = None,
    radius: AngleInput | None = None,
    region: str | None = None,
    title: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    threads: int | None = None,
) -> Table:
    """Write one HTML page with a run's numbers, figures, settings and sources. It needs no network.

    Parameters
    ----------
    catalog : path or Table
        Any table with positions; or a selection function or the output of `null`, for a page of its own.
    output : path
        The page, ``.html``.
    reference : path or Table, optional
        Adds the comparison, and the counterparts.
    map : path, optional
        The TS map, for the sky and the close-ups.
    residuals : path, optional
        The map of `detect` or `fit` of that name, which adds the counts, the model and their difference.
    photons : paths or Index, optional
        Close-ups show these photons in place of the map. Files are read with the catalogue's own cuts.
    selection, bootstrap, null : path or object, optional
        Add the figures of a selection function, of `bootstrap` and of `null`.
    radius, region
        As for `compare`.
    title : str, optional
        By default, the catalogue's file name.
    overwrite, quiet, threads
        As for every command.

    Returns
    -------
    Table
        The page's table: the catalogue or, with a reference, what `compare` returns.

    Examples
    --------
    >>> table = fermifast.report("catalog.fits", photons="photons.fits", output="report.html")
    """
    if Path(output).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{output}: a report is a web page; use the suffix .html")
    check_output(output, overwrite)
    if reference is None and (radius is not None or region is not None):
        raise InputError("--radius and --region apply to the comparison; give --reference too")
    runs = {"selection": selection, "bootstrap": bootstrap, "null": null}
    with running(threads, quiet):
        if (alone := biases.own_run(catalog)) is not None:
            if any(value is not None for value in (reference, map, residuals, photons)):
                raise InputError(
                    "--reference, --map, --residuals and --photons need a catalogue as the report's subject"
                )
            table, itself = alone
            parts = [*biases.sections(table, **runs | itself), *filter(None, [settings_of(table)])]
            _write(output, overwrite, title or table_label(catalog, parts[0].title), parts)
            return table
        if (curves := variability.own_light_curves(catalog)) is not None:
            if any(value is not None for value in (reference, map, residuals, photons, *runs.values())):
                raise InputError("a report on light curves takes no other input")
            parts = [*variability.light_curves(curves), *filter(None, [settings_of(curves)])]
            _write(output, overwrite, title or table_label(catalog, "Light curves"), parts)
            return curves
        sources = load_sources(catalog)
        pairing = None if reference is None else Pairing(sources, reference, radius, region)
        subject = Subject(
            sources,
            pairing.matched_table() if pairing else sources.table,
            pairing,
            summarise(pairing) if pairing else None,
            None if map is None else open_ts_map(map),
            None if photons is None else open_photons(photons, sources.table),
            None if residuals is None else open_residuals(residuals),
        )
        if len(sources) > MOST_CUTOUTS and (map is not None or photons is not None):
            notice(
                f"only {MOST_CUTOUTS:,} sources, the new and the most significant, "
                "have photons or a map in their close-up"
            )
        sections = [section for make in SECTIONS if (section := make(subject))]
        place = len(sections) - (sections[-1].anchor == "settings")
        sections[place:place] = biases.sections(sources.table, **runs)
    title = title or ("Source catalogue" if isinstance(catalog, Table) else sources.label)
    _write(output, overwrite, title, sections)
    if subject.summary:
        subject.table.meta["summary"] = subject.summary
    return subject.table


def _write(output: PathLike, overwrite: bool, title: str, sections: list[Section]) -> None:
    with atomic_output(output, overwrite) as scratch:
        text = document(title, f"Report by fermifast {_core.__version__}", sections)
        scratch.write_bytes(text.encode("utf-8", errors="replace"))
