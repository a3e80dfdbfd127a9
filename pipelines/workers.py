"""The process pool: runs projects and reports in parallel, and untrusted input under resource limits."""

import atexit
import gc
import os
import re
import signal
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kilnledger.pipelines import progress
from kilnledger.pipelines.errors import KilnledgerError, TransientError, convert_panics, translate_system_errors
from kilnledger.validation import library_imports

if TYPE_CHECKING:
    from pebble import ProcessPool

type ArgumentTuples = Sequence[tuple[Any, ...]]
_OUT_OF_MEMORY = re.compile(r"MemoryError|OutOfMemory|bad_alloc|memory allocation of \d+ bytes|capacity overflow")
"""The allocation failures of Python, DuckDB, C++ and Rust."""
MAX_DEFAULT_WORKER_COUNT = 8
LIBRARY_ENV_DEFAULTS = {
    "OPENBLAS_NUM_THREADS": "1",
    # Most of our frames are small, and Polars starts its streaming engine four times as slowly.
    "POLARS_ENGINE_AFFINITY": "in-memory",
    # Retain freed Polars memory for reuse by the next log. Page faults otherwise cost a tenth of a run.
    "_RJEM_MALLOC_CONF": "dirty_decay_ms:3000,narenas:1",
    # Arrow then reuses what NumPy and DuckDB free, instead of holding a pool of its own.
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}


class WorkerCrashError(Exception):
    """The process of `run_isolated` died, or its function raised an unexpected exception."""


def count_available_cpus() -> int:
    """Return the number of CPUs that this process may use."""
    return os.process_cpu_count() or 1


def configure_process() -> None:
    """Configure a kilnledger process before it imports its libraries. Garbage collection slows import and exit."""
    for name, value in LIBRARY_ENV_DEFAULTS.items():
        os.environ.setdefault(name, value)
    library_imports.enable_package_hiding()
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)


class WorkerPool:
    """A lazily started pool. A worker takes seconds to import its libraries, so each one is reused."""

    def __init__(self, max_workers: int) -> None:
        self.max_workers = max_workers
        self._pool: ProcessPool | None = None
        self._pool_size = 0

    def __enter__(self) -> WorkerPool:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if self._pool is None:
            return
        if error_type is None:
            self._pool.close()
        else:
            self._pool.stop()
        self._pool.join()

    def map_unordered[Result](
        self,
        function: Callable[..., Result],
        argument_tuples: ArgumentTuples,
        while_waiting: Callable[[], object] | None = None,
        *,
        offload_single_call: bool = False,
    ) -> Iterator[Result]:
        """Yield `function(*arguments)` for each of `argument_tuples`, in completion order.

        `while_waiting` runs in this process while the workers are busy. A single call uses a worker only with
        `offload_single_call`.
        """
        is_parallel = len(argument_tuples) > 1 or (offload_single_call and len(argument_tuples) == 1)
        if self.max_workers < 2 or not is_parallel:
            yield from (function(*arguments) for arguments in argument_tuples)
            return
        with _convert_worker_deaths():
            pool = self._ensure_pool(min(self.max_workers, len(argument_tuples)))
            futures = [_submit(pool, function, arguments) for arguments in argument_tuples]
            if while_waiting:
                while_waiting()
            yield from _iter_results(pool, futures)

    def map_with_parent[Result](
        self, function: Callable[..., Result], argument_tuples: ArgumentTuples, min_calls_to_spawn: int
    ) -> Iterator[Result]:
        """Yield results like `map_unordered`, but start no worker for fewer than `min_calls_to_spawn` calls.

        Such calls are divided between this process and the workers that are already running.
        """
        if len(argument_tuples) >= min_calls_to_spawn or self._pool_size == self.max_workers:
            yield from self.map_unordered(function, argument_tuples)
            return
        if not self._pool:
            yield from (function(*arguments) for arguments in argument_tuples)
            return
        with _convert_worker_deaths():
            pending, running = list(argument_tuples), set[Future[Result]]()
            while pending:
                local_call = pending.pop()
                while pending and len(running) < min(2 * self._pool_size, len(pending) + self._pool_size - 1):
                    running.add(_submit(self._pool, function, pending.pop()))
                yield function(*local_call)
                done, running = wait(running, timeout=0)
                yield from (future.result() for future in done)
            yield from _iter_results(self._pool, running)

    def warm_up_workers(self, preload: Callable[[], object]) -> None:
        """Submit `preload` once per worker without waiting. If none is running, start one."""
        with _convert_worker_deaths():
            pool = self._ensure_pool(max(self._pool_size, 1))
            for _ in range(self._pool_size):
                _submit(pool, preload, ())

    def _ensure_pool(self, worker_count: int) -> ProcessPool:
        if self._pool is None or self._pool_size < worker_count:
            self.__exit__(None)
            thread_count = os.environ.get("POLARS_MAX_THREADS", str(max(1, count_available_cpus() // worker_count)))
            self._pool, self._pool_size = _start_pool(worker_count, {"POLARS_MAX_THREADS": thread_count}), worker_count
        return self._pool


class PreloadedWorker:
    """A process that imports a slow library while this one works. Unless it is started, calls run in this process."""

    def __init__(self) -> None:
        self._pool: ProcessPool | None = None

    def __enter__(self) -> PreloadedWorker:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop_process()

    def start_preloading(self, preload: Callable[[], object]) -> None:
        """Start the process, unless it is running, and call `preload` in it without waiting."""
        if self._pool is None:
            self._pool = _start_pool(1, {})
            with _convert_worker_deaths():
                _submit(self._pool, preload, ())

    def call_function[Result](self, function: Callable[..., Result], *arguments: object) -> Result:
        """Return `function(*arguments)`."""
        if self._pool is None:
            return function(*arguments)
        with _convert_worker_deaths():
            return next(_iter_results(self._pool, [_submit(self._pool, function, arguments)]))

    def stop_process(self) -> None:
        """Stop the process, which frees its memory."""
        if self._pool is not None:
            self._pool.stop()
            self._pool.join()
            self._pool = None


def run_isolated[Result](
    function: Callable[..., Result], *arguments: object, memory_limit_bytes: int, timeout_s: float
) -> Result:
    """Return `function(*arguments)`, run in a new process whose temporary files are deleted afterwards.

    A KilnledgerError of `function` is re-raised, as a TransientError if it is one. Any other failure raises
    MemoryError, TimeoutError or WorkerCrashError.
    """
    from pebble import ProcessExpired

    with tempfile.TemporaryDirectory(prefix="kilnledger-") as directory:
        stderr_path = Path(directory) / "stderr"
        stderr_path.touch()
        environment = {"TMPDIR": directory, "POLARS_MAX_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}
        pool = _start_pool(1, environment, memory_limit_bytes, stderr_path)
        try:
            future: Future[Result] = _submit(pool, _call_with_portable_errors, (function, arguments), timeout_s)
            return next(_iter_results(pool, [future]))
        except ProcessExpired as error:
            raise _classify_crash(error.exitcode, stderr_path) from None
        except BrokenExecutor:
            raise _classify_crash(1, stderr_path) from None
        finally:
            pool.stop()
            pool.join()


def _call_with_portable_errors[Result](function: Callable[..., Result], arguments: Sequence[object]) -> Result:
    """Call `function`, and replace its exception with one that the parent can unpickle without any library."""
    try:
        with translate_system_errors():
            return function(*arguments)
    except TransientError as error:
        if isinstance(error.__cause__, MemoryError):
            raise MemoryError from None
        if isinstance(error.__cause__, OSError) and not error.__cause__.errno:
            # Parsers and decompressors report invalid data as an OSError without an errno.
            raise WorkerCrashError(f"OSError: {error.__cause__}") from None
        raise TransientError(str(error)) from None
    except KilnledgerError as error:
        raise KilnledgerError(str(error)) from None
    except Exception as error:
        description = f"{type(error).__name__}: {error}"
        if _OUT_OF_MEMORY.search(description):
            raise MemoryError from None
        raise WorkerCrashError(description) from None


def _classify_crash(exit_code: int, stderr_path: Path) -> Exception:
    """Return the exception for a process that died. Rust and C++ abort when an allocation fails."""
    stderr = stderr_path.read_text("utf-8", "replace").strip()
    if _OUT_OF_MEMORY.search(stderr):
        return MemoryError()
    if exit_code < 0:
        return WorkerCrashError(f"signal {-exit_code}, {signal.strsignal(-exit_code)}")
    return WorkerCrashError(stderr.rpartition("\n")[2] or f"exit status {exit_code}")


def _start_pool(
    worker_count: int,
    environment: Mapping[str, str],
    memory_limit_bytes: int | None = None,
    stderr_path: Path | None = None,
) -> ProcessPool:
    import pebble

    from kilnledger.pipelines.spawning import DetachedSpawnContext

    # Pebble polls at this interval, and its default of 0.1 s would be added to the time of every workbook.
    pebble.CONSTS.sleep_unit = 0.02
    initializer_arguments = (environment, memory_limit_bytes, stderr_path)
    return pebble.ProcessPool(worker_count, 0, _initialize_worker, initializer_arguments, DetachedSpawnContext())


def _initialize_worker(
    environment: Mapping[str, str], memory_limit_bytes: int | None, stderr_path: Path | None
) -> None:
    """Set up a new worker, before it imports the module of its first task."""
    from kilnledger.pipelines.spawning import exit_with_parent

    os.environ.update(environment)
    tempfile.tempdir = None
    if stderr_path:
        with stderr_path.open("ab") as stream:
            os.dup2(stream.fileno(), 2)
    configure_process()
    progress.configure_verbose_logging()
    exit_with_parent()
    if memory_limit_bytes:
        # Windows has no resource module, and an inherited hard limit may already be lower.
        with suppress(ImportError, ValueError, OSError):
            import resource

            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_DATA, (memory_limit_bytes, memory_limit_bytes))


def _submit[Result](
    pool: ProcessPool, function: Callable[..., Result], arguments: Sequence[object], timeout_s: float | None = None
) -> Future[Result]:
    if not pool.active:
        raise BrokenExecutor
    return pool.schedule(_call_without_panics, (function, arguments), timeout=timeout_s)


def _call_without_panics[Result](function: Callable[..., Result], arguments: Sequence[object]) -> Result:
    with convert_panics():
        return function(*arguments)


def _iter_results[Result](pool: ProcessPool, futures: Collection[Future[Result]]) -> Iterator[Result]:
    """Yield the results in completion order. A broken pool never resolves the futures that it has not dispatched."""
    pending = set(futures)
    while pending:
        done, pending = wait(pending, timeout=1, return_when=FIRST_COMPLETED)
        if not done and not pool.active:
            raise BrokenExecutor
        yield from (future.result() for future in done)


@contextmanager
def _convert_worker_deaths() -> Iterator[None]:
    from pebble import ProcessExpired

    try:
        yield
    except BrokenExecutor, ProcessExpired:
        raise TransientError(
            "A worker was killed, perhaps for lack of memory. Run again, or with --workers 1."
        ) from None
