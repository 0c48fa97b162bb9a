"""The one exception that bad input raises, and how its messages name options."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

# Text in backticks is a command to type, and an option stands alone, unlike dashes in a file's name.
_OPTION = re.compile(
    r"`[^`]*`|(?<![^\s(])--(?P<name>[a-z][a-z-]*)(?![\w/-]|\.\w)"
    r"(?: (?P<choice>deep|flat|fb|psf|full|none|transient)\b(?![\w./-]))?"
)
_FLAGS = {"append", "blocks", "holes", "overlap", "overwrite", "unmatched", "weekly"}
_on_command_line = False

OUT_OF_MEMORY = "out of memory; keep fewer photons with --emin, --tmin and --tmax, or use --region"


class InputError(ValueError):
    """A file, option or array that cannot be used. The message is one line and names the cause.

    It spells options as the caller does: ``min_ts`` in Python, and ``--min-ts`` on the command line.
    """

    def __str__(self) -> str:
        # Messages are written for the command line. They stay so in `args`, which a worker sends back.
        return super().__str__() if _on_command_line else _OPTION.sub(_as_argument, super().__str__())


@contextmanager
def command_line() -> Iterator[None]:
    """A block in which errors name options, and not Python's arguments. It holds for every thread."""
    global _on_command_line
    before, _on_command_line = _on_command_line, True
    try:
        yield
    finally:
        _on_command_line = before


def check_range(option: str, value: Any, low: int, high: int, kind: type = Integral) -> None:
    """Refuse what is not a number of this kind in a range."""
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    if not (is_number and low <= value <= high):
        what = "a whole number" if kind is Integral else "a number"
        raise InputError(f"--{option} must be {what} from {low} to {high:,}, not {value}")


def _as_argument(found: re.Match[str]) -> str:
    if found["name"] is None:
        return found[0]
    name = found["name"].replace("-", "_")
    if found["choice"]:
        return f'`{name}="{found["choice"]}"`'
    return f"`{name}=True`" if name in _FLAGS or name.startswith("no_") else f"`{name}`"
