"""What every long call shares: its thread count, its notices and its progress bars."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Integral

from tqdm import tqdm

from .errors import InputError

MAX_THREADS = 1024


@dataclass(frozen=True)
class _State:
    threads: int | None = None
    quiet: bool = False
    notices: list[str] = field(default_factory=list)


_state: ContextVar[_State | None] = ContextVar("fermifast", default=None)


@contextmanager
def running(threads: int | None = None, quiet: bool = False, apart: bool = False) -> Iterator[list[str]]:
    """Set the thread count and silence for a block, and yield the list that collects its notices.

    A nested block inherits what it does not set, and shares the list unless it is `apart`.
    """
    if threads is not None and not (isinstance(threads, Integral) and 1 <= threads <= MAX_THREADS):
        raise InputError(f"--threads must be a whole number from 1 to {MAX_THREADS}, not {threads}")
    outer = _state.get() or _State()
    notices = [] if apart else outer.notices
    token = _state.set(_State(threads or outer.threads, quiet or outer.quiet, notices))
    try:
        yield notices
    finally:
        _state.reset(token)


@contextmanager
def unrecorded() -> Iterator[None]:
    """A block of trial work, whose notices are neither printed nor kept."""
    token = _state.set(_State(thread_count(), quiet=True))
    try:
        yield
    finally:
        _state.reset(token)


def thread_count() -> int:
    """The threads that the current call may use: by default, one per available core."""
    state = _state.get()
    if state and state.threads:
        return state.threads
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_quiet() -> bool:
    """Whether the current call was asked to print nothing."""
    state = _state.get()
    return state is not None and state.quiet


def status(text: str) -> None:
    """Say on standard error what the run is using or doing."""
    if not is_quiet():
        tqdm.write(text, file=sys.stderr)


def notice(text: str) -> None:
    """Report, once per run, an assumption that affects the result. Outputs keep these in their header."""
    state = _state.get() or _State()
    if text not in state.notices:
        state.notices.append(text)
        status(f"notice: {text}")


def notices_meta() -> dict[str, list[str]]:
    """The current call's notices, as an output's header keeps them: empty if there are none."""
    state = _state.get()
    return {"NOTICES": list(state.notices)} if state and state.notices else {}


def progress(description: str, total: float | None = None) -> tqdm:
    """A progress bar on standard error, which appears only once the work has lasted a while."""
    terminal = sys.stderr.isatty()
    return tqdm(
        desc=description,
        total=total,
        disable=is_quiet(),
        delay=0.5 if terminal else 10,
        mininterval=0.1 if terminal else 10,
        miniters=0,
        leave=False,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    )


@contextmanager
def reporting(description: str) -> Iterator[Callable[[float, str], None]]:
    """A progress bar for the Rust core, which calls back with the fraction that is done and its stage."""
    with progress(description, total=1) as bar:

        def report(fraction: float, stage: str) -> None:
            bar.set_description_str(f"{description}, {stage}" if stage else description, refresh=False)
            bar.update(max(fraction - bar.n, 0))

        yield report
