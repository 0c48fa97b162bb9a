"""`report`: open the inputs, make the sections, write the page."""

from pathlib import Path

from astropy.table import Table

from .. import _core
from ..biases.selection import SelectionInput
from ..comparison.matching import Pairing
from ..comparison.summary import summarise
from ..datasets.targets import TargetInput
from ..errors import InputError
from ..figures._cutouts import open_photons, open_ts_map
from ..figures._residuals import open_residuals
from ..io.atomic import PathLike, atomic_output, check_output
from ..io.inputs import AngleInput, CatalogInput, PhotonInput, TableInput
from ..io.tables import table_label
from ..model.sky_model import SkyModel
from ..runtime import notice, running
from . import biases, variability
from . import target as target_page
from .browser import MOST_CUTOUTS
from .naming import row_aliases, target_rows
from .opening import open_inputs
from .page import Section, document
from .sections import SECTIONS, settings_of
from .sections import residuals as residual_maps
from .series import SeriesInput, by_row
from .subject import Subject

# The output of `sed` for up to so many sources gives their pages in full; for more, a table.
MOST_IN_FULL = 6


def report(
    catalog: CatalogInput | SkyModel | None = None,
    *,
    output: PathLike,
    target: TargetInput | None = None,
    model: PathLike | SkyModel | None = None,
    known: PathLike | Table | SkyModel | None = None,
    sed: SeriesInput | None = None,
    lightcurve: SeriesInput | None = None,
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
    catalog : path, Table or SkyModel
        Any table with positions, or a model. A selection function, and the output of `sed`, `lightcurve`,
        `stack` or `null`, has a page of its own.
    output : path
        The page, ``.html``.
    target : str or list, optional
        A name, an association or ``"RA,DEC"``. The page is then about that source alone.
    model : path or SkyModel, optional
        A saved sky, in place of the catalogue. Beside one, it gives the associations and the neighbours.
    known : path, Table or SkyModel, optional
        Gives those instead. By default, the model or the known sources that the run started from.
    sed, lightcurve : paths or Tables, optional
        The outputs of those commands, which are shown with their sources.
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
        By default, the catalogue's file name or the target's name.
    overwrite, quiet, threads
        As for every command.

    Returns
    -------
    Table
        The page's table: the catalogue or, with a reference, what `compare` returns. With a target,
        its rows.

    Examples
    --------
    >>> table = fermifast.report("catalog.fits", photons="photons.fits", output="report.html")
    >>> row = fermifast.report("catalog.fits", target="166.11,38.21", output="source.html")
    """
    if Path(output).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{output}: a report is a web page; use the suffix .html")
    check_output(output, overwrite)
    if reference is None and (radius is not None or region is not None):
        raise InputError("--radius and --region apply to the comparison; give --reference too")
    runs = {"selection": selection, "bootstrap": bootstrap, "null": null}
    of_sources = (reference, map, residuals, photons)
    of_targets = (target, model, known, sed, lightcurve)
    with running(threads, quiet):
        if (alone := biases.own_run(catalog)) is not None:
            if any(value is not None for value in (*of_sources, *of_targets)):
                raise InputError(
                    "--reference, --map, --residuals, --photons, --target, --model, --known, --sed and "
                    "--lightcurve need a catalogue as the report's subject"
                )
            table, itself = alone
            parts = [*biases.sections(table, **runs | itself), *filter(None, [settings_of(table)])]
            _write(output, overwrite, title or table_label(catalog, parts[0].title), parts)
            return table
        is_plain = all(value is None for value in of_targets)
        if is_plain and (curves := variability.own_light_curves(catalog)) is not None:
            if any(value is not None for value in (*of_sources, *runs.values())):
                raise InputError("a report on light curves takes no other input, unless it has a --target")
            parts = [*variability.light_curves(curves), *filter(None, [settings_of(curves)])]
            _write(output, overwrite, title or table_label(catalog, "Light curves"), parts)
            return curves
        inputs = open_inputs(catalog, model, known, sed, lightcurve)
        sources = inputs.sources
        pairing = None if reference is None else Pairing(sources, reference, radius, region)
        table = pairing.matched_table() if pairing else sources.table
        aliases = row_aliases(sources, table, inputs.known)
        rows = list(range(len(sources))) if inputs.is_measured and len(sources) <= MOST_IN_FULL else []
        if target is not None:
            rows = target_rows(target, sources, aliases, inputs.known)
        subject = Subject(
            sources,
            table,
            pairing,
            summarise(pairing) if pairing and not rows else None,
            None if map is None else open_ts_map(map),
            None if photons is None else open_photons(photons, sources.table),
            None if residuals is None else open_residuals(residuals),
            inputs.known,
            aliases,
            by_row(inputs.spectra, sources, "spectrum"),
            by_row(inputs.curves, sources, "light curve"),
        )
        if rows:
            sections = target_page.sections(subject, rows)
            sections += filter(None, [residual_maps(subject), settings_of(sources.table)])
            title = title or target_page.heading(subject, rows)
        else:
            if len(sources) > MOST_CUTOUTS and (map is not None or photons is not None):
                notice(
                    f"only {MOST_CUTOUTS:,} sources, the new and the most significant, "
                    "have photons or a map in their close-up"
                )
            sections = [section for make in SECTIONS if (section := make(subject))]
            title = title or ("Source catalogue" if isinstance(catalog, Table) else sources.label)
        place = len(sections) - (sections[-1].anchor == "settings")
        sections[place:place] = biases.sections(sources.table, **runs)
    _write(output, overwrite, title, sections)
    if subject.summary:
        table.meta["summary"] = subject.summary
    return table[rows] if rows else table


def _write(output: PathLike, overwrite: bool, title: str, sections: list[Section]) -> None:
    with atomic_output(output, overwrite) as scratch:
        text = document(title, f"Report by fermifast {_core.__version__}", sections)
        scratch.write_bytes(text.encode("utf-8", errors="replace"))
