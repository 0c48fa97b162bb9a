"""The FITS file of a selection function. docs/formats.md describes it."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ..errors import InputError
from ..indexing.tree import Arrays
from ..io.atomic import PathLike, atomic_output, check_output
from ..io.fits_rows import check_counts
from ..io.fits_tables import read_fits, write_fits
from ..io.tables import plain_meta, read_table

FORMAT_KEY, FORMAT_VERSION = "SELFORM", 1
ARRAYS = ("nside", "pixels", "background", "sources", "thresholds", "exposure", "coefficients", "covariance")


def check_selection_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse a selection function that is not named as FITS or cannot be written."""
    if not str(path).lower().endswith((".fits", ".fit")):
        raise InputError(f"{path}: a selection function is written as FITS; use the suffix .fits")
    return check_output(path, overwrite)


def write_selection(path: PathLike, trials: Table, arrays: Mapping[str, Any], overwrite: bool) -> None:
    """The trials as the first table, then one image for each array."""
    check_selection_output(path, overwrite)
    table = Table(trials, copy=False)
    table.meta = plain_meta({**trials.meta, "EXTNAME": "TRIALS", FORMAT_KEY: FORMAT_VERSION})
    with atomic_output(path, overwrite) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        write_fits(table, scratch)
        with fits.open(scratch, mode="append") as hdus:
            for name in ARRAYS:
                image = fits.ImageHDU(np.asarray(arrays[name]), name=name.upper())
                image.add_checksum(when="fermifast")
                hdus.append(image)


def read_selection(path: PathLike) -> tuple[Table, Arrays]:
    """The inverse of `write_selection`."""
    path = Path(path).expanduser()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    foreign = InputError(
        f"{path}: is not a selection function; write one with `fermifast inject --selection`"
    )
    if not content.startswith(b"SIMPLE  ="):
        raise foreign
    check_counts(io.BytesIO(content), path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with fits.open(io.BytesIO(content), character_as_bytes=True) as hdus:
                trials = read_table(read_fits(hdus, str(path)))
                trials.meta.pop("EXTNAME", None)
                if (version := trials.meta.pop(FORMAT_KEY, None)) is None:
                    raise foreign
                if version != FORMAT_VERSION:
                    raise InputError(f"{path}: has format {version}, which needs a newer fermifast")
                if not ((np.abs(trials["ra"]) <= 360) & (np.abs(trials["dec"]) <= 90)).all():
                    raise ValueError("a trial has an impossible position")
                arrays = {}
                for name in ARRAYS:
                    if hdus[name].verify_datasum() != 1:
                        raise ValueError(f"{name.upper()} fails its checksum")
                    arrays[name] = hdus[name].data.astype(hdus[name].data.dtype.newbyteorder("="))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # astropy's readers raise every kind of exception on a damaged file
        raise InputError(f"{path}: is damaged or cut short ({' '.join(str(error).split())[:200]})") from error
    return trials, arrays
