"""The names of scratch files, which say who writes them, and the clearing of those that a kill left."""

import hashlib
import os
import re
import secrets
import socket
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

from ..runtime import notice

PREFIX = ".partial-"
_OWNED = re.compile(
    rf"{re.escape(PREFIX)}fermifast-([0-9a-f]{{12}})-([0-9]{{1,9}})-[0-9a-f]{{8}}-.+", re.DOTALL
)
_UNOWNED = re.compile(rf"{re.escape(PREFIX)}[0-9a-f]{{8}}-.+")  # as version 0.1 named them
# So many characters of the final name keep the whole within the 255 bytes of a file name.
_NAME_CHARACTERS = 48
_IDLE_S = 86400


@cache
def _machine() -> str:
    """A label shared only by processes that see the same process ids: one boot, and one container."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_text() + str(
            Path("/proc/self/ns/pid").readlink()
        )
    except OSError:
        identity = str(uuid.getnode())
    return hashlib.sha256(os.fsencode(socket.gethostname() + identity)).hexdigest()[:12]


def scratch_name(name: str) -> str:
    """A new name that ends as `name` does, so that writers which go by the suffix work."""
    return f"{PREFIX}fermifast-{_machine()}-{os.getpid()}-{secrets.token_hex(4)}-{name[-_NAME_CHARACTERS:]}"


def clear_abandoned(folder: Path) -> None:
    """Delete the scratch files whose writers are known to have ended.

    Neither a lock nor a file's age proves that of a process on another machine: some shared file systems
    keep locks local, and a job may be suspended. Such a file gets a notice once it has lain idle for a day.
    """
    names: list[str] = []
    with suppress(OSError), os.scandir(folder) as entries:
        names = [e.name for e in entries if e.name.startswith(PREFIX) and e.is_file(follow_symlinks=False)]
    for name in sorted(names):
        path, owner = folder / name, _OWNED.fullmatch(name)
        with suppress(OSError):
            if owner and owner[1] == _machine():
                if _has_ended(int(owner[2])):
                    path.unlink()
            elif (owner or _UNOWNED.fullmatch(name)) and time.time() - path.stat().st_mtime > _IDLE_S:
                notice(
                    f"{path} looks like the rest of a killed write; delete it unless its run is still going"
                )


def _has_ended(process: int) -> bool:
    # Signal 0 only tests that the process exists, except on Windows, where it is Ctrl-C.
    if os.name == "posix":
        try:
            os.kill(process, 0)
        except ProcessLookupError:
            return True
    return False
