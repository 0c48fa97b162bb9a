"""From what `report` was given to the catalogue that its page is about."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..comparison.sources import Sources, load_sources
from ..errors import InputError
from ..io.tables import read_table, table_label
from ..model.reading import is_table
from ..model.sky_model import SkyModel
from .models import model_table
from .naming import sky_of_run
from .series import Series, command_of, places, read_series


@dataclass(frozen=True)
class Inputs:
    """`known` gives the rows their other names. `is_measured` says that the rows are those of the series."""

    sources: Sources
    known: SkyModel | None
    spectra: list[Series]
    curves: list[Series]
    is_measured: bool


def open_inputs(catalog: Any, model: Any, known: Any, sed: Any, lightcurve: Any) -> Inputs:
    """The rows are the catalogue's; or else the model's; or else those of the spectra and light curves.

    A model, or the output of `sed` or `lightcurve`, may be given as the catalogue.
    """
    series = {"sed": read_series(sed, "sed"), "lightcurve": read_series(lightcurve, "lightcurve")}
    given = [one for one in (catalog, model, sed, lightcurve) if one is not None]
    if not given:
        raise InputError("give a catalogue, or --model, --sed or --lightcurve")
    first = given[0][0] if catalog is None and isinstance(given[0], list | tuple) and given[0] else given[0]
    if isinstance(catalog, SkyModel) or not is_table(catalog):
        if model is not None:
            raise InputError(
                f"{table_label(catalog, 'the catalogue')}: is a model, and --model gives another"
            )
        catalog, model = None, catalog
    elif catalog is not None and (command := _command(catalog)):
        series[command], catalog = read_series(catalog, command) + series[command], None
    sky = None if model is None else SkyModel.read(model)
    if catalog is not None:
        sources = load_sources(catalog)
    else:
        table = places([*series["sed"], *series["lightcurve"]]) if sky is None else model_table(sky)
        label = table_label(first if sky is None else model, "the table" if sky is None else "the model")
        sources = replace(load_sources(table, label), label=Path(label).name)
    if known is not None:
        sky = SkyModel.read(known)
    elif sky is None:
        sky = sky_of_run(sources.table.meta)
    return Inputs(sources, sky, series["sed"], series["lightcurve"], catalog is None and model is None)


def _command(catalog: Any) -> str | None:
    try:
        return command_of(read_table(catalog))
    except InputError:
        return None
