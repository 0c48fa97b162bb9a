"""A folder that keeps each finished task's result, so that a killed run can resume."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.atomic import PathLike, atomic_output
from ..io.scratch import PREFIX, clear_abandoned
from ..io.tables import plain_meta

FORMAT_VERSION = 5
SETTINGS_FILE = "fermifast-run.json"
INDEX_FILE = "workers.ffi"
# All that a run keeps in the folder, and so all that it may delete.
_OWN_FILES = ("task-*.npz", "start-*.npz", INDEX_FILE, SETTINGS_FILE)

Result = dict[str, np.ndarray]


class Checkpoint:
    """The results of one run. Nothing is written until `begin`."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder}: is a file; a checkpoint is a folder")
        if not self.folder.parent.is_dir():
            raise InputError(f"{self.folder}: the folder {self.folder.parent} does not exist")
        is_new = not (self.folder / SETTINGS_FILE).exists()
        if is_new and any(not path.name.startswith(PREFIX) for path in self.folder.glob("*")):
            raise InputError(f"{self.folder}: holds other files; give an empty folder as the checkpoint")

    def begin(self, settings: Mapping[str, Any], overwrite: bool) -> None:
        """Take up the run with these settings. Another run's results go only with `overwrite`."""
        wanted = json.loads(json.dumps(plain_meta({"FORMAT": FORMAT_VERSION, **settings})))
        clear_abandoned(self.folder)
        if (self.folder / SETTINGS_FILE).exists():
            cause = self._difference(wanted)
            if cause is None:
                return
            if not overwrite and any(self.folder.glob("task-*.npz")):
                raise InputError(
                    f"{self.folder}: holds the results of another run ({cause}); "
                    "repeat that run's options to resume it, or use --overwrite to start again"
                )
            self._empty()
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.folder}: cannot be made: {error.strerror or error}") from error
        with atomic_output(self.folder / SETTINGS_FILE, overwrite=True) as scratch:
            scratch.write_text(json.dumps(wanted, indent=1), encoding="utf-8")

    def load(self, name: str) -> Result | None:
        """A saved result, or None if it is missing or fails its checksum."""
        try:
            with (self.folder / f"{name}.npz").open("rb") as stream, np.load(stream) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
            return None

    def save(self, name: str, result: Mapping[str, Any]) -> None:
        """Keep a result. A kill leaves it whole or absent."""
        # Listing the folder for each of thousands of results would take quadratic time.
        with atomic_output(self.folder / f"{name}.npz", overwrite=True, clear=False) as scratch:
            np.savez(scratch, **result)

    def remove(self) -> None:
        """Delete the run's files, and the folder if that leaves it empty."""
        self._empty()
        with suppress(OSError):
            self.folder.rmdir()

    def _empty(self) -> None:
        clear_abandoned(self.folder)
        for pattern in _OWN_FILES:
            for path in list(self.folder.glob(pattern)):
                with suppress(OSError):
                    path.unlink()

    def _difference(self, wanted: dict[str, Any]) -> str | None:
        try:
            saved = dict(json.loads((self.folder / SETTINGS_FILE).read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return "its settings cannot be read"
        for key in dict.fromkeys([*wanted, *saved]):
            if saved.get(key) != wanted.get(key):
                return f"{key} was {saved.get(key, 'unset')!s:.40}, not {wanted.get(key, 'unset')!s:.40}"
        return None
