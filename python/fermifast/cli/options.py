"""Options that several commands share. Each has the name of the Python argument that it feeds."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _group(*decorators: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _sorting_files(command: Callable[..., Any]) -> Callable[..., Any]:
    """Let several files follow one ``--spacecraft``."""

    @wraps(command)
    def run(**arguments: Any) -> Any:
        if arguments["spacecraft"]:
            from ..io.spacecraft import sort_files

            arguments["photons"], arguments["spacecraft"] = sort_files(
                arguments["photons"], arguments["spacecraft"]
            )
            if not arguments["photons"]:
                raise click.UsageError("no photons were given: every file is a spacecraft (FT2) file")
        return command(**arguments)

    return run


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that the user set, so that each default stands once, in the Python API."""
    return {name: value for name, value in options.items() if value is not None and value != ()}


def output(description: str, required: bool = False) -> Decorator:
    """The `-o` option with `--overwrite`."""
    return _group(
        click.option("-o", "--output", metavar="FILE", required=required, help=description),
        click.option("--overwrite", is_flag=True, help="Replace outputs that exist."),
    )


photons = click.argument("photons", nargs=-1, required=True)
positions = _group(
    click.option("--positions", metavar="FILE", help="A table or text file of positions."),
    click.option(
        "--target",
        metavar="NAME|RA,DEC",
        multiple=True,
        help="In place of --positions; may be repeated. A name is looked up in --known, --model or 4FGL.",
    ),
)
quiet = click.option("-q", "--quiet", is_flag=True, help="Print no progress and no notices.")
running = _group(click.option("--threads", type=int, help="Default: one per core."), quiet)

cuts = _group(
    click.option(
        "--emin", metavar="E", help="MeV, or with a unit (1GeV). Default: 100 MeV or the files' limit."
    ),
    click.option("--emax", metavar="E", help="MeV, or with a unit."),
    click.option("--tmin", metavar="T", help="Mission elapsed time, an ISO date, or 'MJD 55000'."),
    click.option("--tmax", metavar="T", help="As --tmin."),
    click.option(
        "--zmax",
        type=float,
        help="Zenith cut in degrees. Default: the files', else 90 below 1 GeV and 105 above.",
    ),
    click.option("--evclass", metavar="CLASS", help="Event class: 128, source, clean, ..."),
    click.option("--evtype", metavar="TYPE", help="Event type: 3, front, psf3, ..."),
    click.option("--coverage", metavar="SHAPE", help="Sky that the files cover: 'circle(RA,DEC,R)', ..."),
    click.option("--spacecraft", metavar="FT2", multiple=True, help="Spacecraft files, folders or @lists."),
    click.option(
        "--data-quality",
        type=click.Choice(["good", "transient", "all"]),
        help="Spacecraft rows to keep. Default: good. transient adds bursts and solar flares.",
    ),
    click.option("--phase", metavar="LOW:HIGH", help="Keep this range of PULSE_PHASE. 0.9:0.1 wraps."),
    click.option("--gti", metavar="FILE", help="A FITS file whose GTI table gives or narrows the good time."),
    _sorting_files,
)

response = _group(
    click.option("--irf", metavar="NAME", help="Response, such as P8R3_SOURCE_V3. Default: from the header."),
    click.option(
        "--caldb", metavar="DIR", help="Default: $CALDB, the download cache, or the built-in model."
    ),
    click.option("--psf-types", type=click.Choice(["fb", "psf"]), help="Front/back, or Pass 8's PSF0-3."),
)

containment = click.option(
    "--containment", type=float, help="Fraction of the PSF in a photon's circle. Default: 0.95."
)
no_edges = click.option("--no-edges", is_flag=True, help="Make no allowance for the field's edge.")
region = click.option("--region", metavar="SHAPE", help="Search only here: 'circle(RA,DEC,R)', ...")
residuals = click.option(
    "--residuals",
    metavar="FILE",
    help="Write the counts, the model and their difference in sigma, as HEALPix FITS.",
)
method = click.option(
    "--method", type=click.Choice(["deep", "flat"]), help="Default: deep. flat is the paper's."
)

exposure = _group(
    click.option("--ltcube", metavar="FILE", help="Livetime cube, for fluxes."),
    click.option(
        "--exposure", metavar="FILE", multiple=True, help="Exposure map (WCS or HEALPix), for fluxes."
    ),
)
model = _group(
    click.option(
        "--diffuse",
        metavar="FILE|none",
        help="The Galactic diffuse cube. Default: the fetched one, or that in $FERMI_DIFFUSE_DIR. "
        "With none, the photons give the background.",
    ),
    click.option(
        "--isotropic",
        metavar="FILE",
        multiple=True,
        callback=lambda _context, _option, files: files[0] if len(files) == 1 else files,
        help="The LAT team's isotropic spectrum. Repeat it to give one for each event type.",
    ),
    click.option(
        "--known",
        metavar="CATALOG",
        help="Sources to start from: a LAT catalogue, an XML model or one of ours. 4fgl is the fetched one.",
    ),
    click.option(
        "--templates",
        metavar="DIR",
        help="Their spatial templates. Default: the fetched ones, $LATEXTDIR, or the catalogue's folder.",
    ),
    click.option("--model", metavar="FILE", help="Start from a saved sky, in place of --known."),
    click.option("--save-model", metavar="FILE", help="Save the fitted sky, for --model."),
    click.option("--no-dispersion", is_flag=True, help="Leave out energy dispersion."),
)
dataset = _group(cuts, response, containment, exposure, model)

seed = click.option("--seed", type=int, help="Default: 0.")
search = _group(
    click.option("--min-ts", type=float, help="As for detect."),
    click.option("--nside", type=int, help="As for detect."),
    region,
    no_edges,
)
tasks = _group(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
    click.option(
        "--checkpoint",
        metavar="DIR",
        help="Keep finished tasks here. Default: beside the output, until done.",
    ),
)
