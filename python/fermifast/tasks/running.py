"""Running a job's tasks wherever the user asked, and saving each as it finishes."""

import secrets
import tempfile
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import _core
from ..datasets.dataset import Dataset
from ..errors import InputError
from ..io.atomic import PathLike
from ..runtime import progress, status
from ..search import deep
from . import cluster, worker
from .checkpoint import INDEX_FILE, Checkpoint, Result
from .packing import fingerprint, pack, start_fingerprint
from .worker import Job

MAX_SEED = 2**63 - 1


class Runner:
    """Where one command's tasks run, and where their results are kept. Make one with `runner`."""

    def __init__(
        self, stack: ExitStack, executor: Any, saved: Checkpoint | None, overwrite: bool, threads: int | None
    ) -> None:
        self._stack, self._executor, self._saved = stack, executor, saved
        self._overwrite, self._threads = overwrite, threads
        self._index_file: Path | None = None

    def begin(self, dataset: Dataset, settings: Mapping[str, Any]) -> None:
        """Start or resume the run.

        `settings` is all that the results depend on, besides the dataset and the number of tasks.
        """
        if self._saved is not None:
            # Neither the files' names nor the response's folder changes a result.
            cuts = {key: value for key, value in dataset.meta().items() if key not in ("FILES", "CALDB")}
            sums = {"PHOTONS": fingerprint(dataset), "SOURCES": start_fingerprint(dataset)}
            self._saved.begin({**settings, **cuts, **sums}, self._overwrite)

    def fit_sky(
        self, dataset: Dataset, min_ts: float = deep.DEFAULT_MIN_TS, nside: int = deep.DEFAULT_NSIDE
    ) -> deep.Fit:
        """`deep.fit_sky`, unless the checkpoint has its result.

        The process that fitted the model restores it as its workers do, so that all round their sums alike.
        """
        state = self.once(lambda: deep.fit_sky(dataset, min_ts, nside).state(), "model")
        return deep.Fit.restored(dataset.around_targets(), state)

    def fitted(self, dataset: Dataset, work: Callable[[], deep.Fit]) -> deep.Fit:
        """The fit that `work` makes of the dataset, or else the checkpoint's copy of it."""
        if self._saved is None:
            return work()
        if (state := self._saved.load("start-model")) is not None:
            return deep.Fit.restored(dataset.around_targets(), state)
        fit = work()
        on_cells = {} if fit.sky.counts is None else {deep.ON_CELLS: np.ones(1, bool)}
        self._saved.save("start-model", fit.state() | on_cells)
        return fit

    def once(self, work: Callable[[], Result], name: str = "all") -> Result:
        """Work that comes before the tasks, or the result that was saved under its name."""
        result = None if self._saved is None else self._saved.load(f"start-{name}")
        if result is None:
            result = work()
            if self._saved is not None:
                self._saved.save(f"start-{name}", result)
        return result

    def run(self, job: Job, count: int, description: str, state: Any = None) -> list[Result]:
        """The results of tasks 0 to `count` − 1, in order. `state` is `job.prepare()`, if that is at hand."""
        results: dict[int, Result] = {}
        if self._saved is not None:
            loaded = ((number, self._saved.load(_name(number))) for number in range(count))
            results = {number: result for number, result in loaded if result is not None}
            if results:
                status(f"resuming: {len(results):,} of {count:,} tasks are in {self._saved.folder}")
        if numbers := [number for number in range(count) if number not in results]:
            with progress(description, len(numbers)) as bar, closing(self._each(job, numbers, state)) as each:
                for number, result in each:
                    if self._saved is not None:
                        self._saved.save(_name(number), result)
                    results[number] = result
                    bar.update()
        return [results[number] for number in range(count)]

    def pack(self, job: object) -> bytes:
        """A job as it is sent to another process. Photons that have no saved index are saved first."""
        return pack(job, self._file_of)

    def _each(
        self, job: Job, numbers: Sequence[int], state: Any
    ) -> Generator[tuple[int, Result], None, None]:
        token, executor = secrets.token_hex(16), self._executor
        task = partial(worker.perform, token, _core.__version__, self._threads)
        if executor is None or isinstance(executor, ThreadPoolExecutor):
            with worker.offered(token, job, job.prepare() if state is None else state):
                if executor is not None:
                    yield from _on_executor(executor, task, b"", numbers)
                    return
                for number in numbers:
                    yield number, task(b"", number)
        elif cluster.is_client(executor):
            yield from cluster.on_cluster(executor, task, self.pack(job), numbers)
        else:
            yield from _on_executor(executor, task, self.pack(job), numbers)

    def _file_of(self, dataset: Dataset) -> Path:
        if self._index_file is None:
            self._index_file = self._save_index(dataset) if dataset.saved is None else dataset.saved.path
        return self._index_file

    def _save_index(self, dataset: Dataset) -> Path:
        if self._saved is None:
            folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="fermifast-")))
        else:
            folder = self._saved.folder
        status(f"saving the index for the workers in {folder}")
        dataset.save(folder / INDEX_FILE, overwrite=True)
        self._stack.callback((folder / INDEX_FILE).unlink, missing_ok=True)
        return folder / INDEX_FILE


@contextmanager
def runner(
    executor: Executor | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
) -> Iterator[Runner]:
    """Check a command's options for its tasks, and connect. Write the output inside the block.

    Results are saved in `checkpoint`, which stays; or else beside `output`, until the block ends well.
    """
    if executor is not None and scheduler is not None:
        raise InputError("give an executor or a scheduler, not both")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures executor, not {type(executor).__name__}")
    folder = checkpoint if checkpoint is not None or output is None else f"{Path(output)}.checkpoint"
    saved = None if folder is None else Checkpoint(folder)
    with ExitStack() as stack:
        where = executor if scheduler is None else stack.enter_context(cluster.connected(str(scheduler)))
        try:
            yield Runner(stack, where, saved, overwrite, threads)
        except InputError:
            if saved is not None and checkpoint is None and not any(saved.folder.glob("task-*.npz")):
                saved.remove()
            raise
    if saved is not None and checkpoint is None:
        saved.remove()


def _name(number: int) -> str:
    return f"task-{number:06}"


def _on_executor(
    executor: Executor, task: Callable[[bytes, int], Result], parcel: bytes, numbers: Sequence[int]
) -> Iterator[tuple[int, Result]]:
    pending = {}
    try:
        for number in numbers:
            pending[executor.submit(task, parcel, number)] = number
        for future in as_completed(list(pending)):
            yield pending.pop(future), future.result()
    except BrokenExecutor as error:
        raise InputError(f"the executor broke ({error}); finished tasks are kept in any checkpoint") from None
    finally:
        for future in pending:
            future.cancel()
