"""Writing a file so that it is either whole or untouched."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError
from .scratch import clear_abandoned, scratch_name

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse an output that cannot be written. Call this before long work, so that none is wasted."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a file name")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: already exists; use --overwrite to replace it")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: no permission to write in {path.parent}")
    return path


@contextmanager
def atomic_output(path: PathLike, overwrite: bool, clear: bool = True) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block ends well.

    With `clear`, the scratch files that killed runs left in that folder are deleted first.
    """
    path = check_output(path, overwrite)
    target = path.resolve()
    if clear:
        clear_abandoned(target.parent)
    scratch = target.with_name(scratch_name(path.name))
    try:
        yield scratch
        with scratch.open("rb") as written:
            os.fsync(written.fileno())
        check_output(path, overwrite)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)
