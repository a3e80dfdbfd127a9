"""Exceptions that are reported to the user as a message, without a traceback."""

import os
import re
import tempfile
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager


class KilnledgerError(Exception):
    """The operation failed. The message gives the cause and the remedy."""

    exit_status = 1


class UsageError(KilnledgerError):
    """An argument is invalid, such as an unknown portfolio, project, year or figure."""

    exit_status = 2


class TransientError(KilnledgerError):
    """A failure that a retry may resolve: a held lock, a full disk, or a file that is still being written."""


class InputError(KilnledgerError):
    """An input file is unusable. It blocks only the years that it affects."""

    def __init__(
        self,
        message: str,
        code: str = "file_unreadable",
        line: int | None = None,
        years: frozenset[int] | None = None,
        context: Mapping[str, object] | None = None,
        has_subject: bool = False,
    ) -> None:
        """Create the error. `message` is a predicate of the file ("has no header"), unless it `has_subject`."""
        super().__init__(message)
        self.code, self.line, self.years = code, line, years
        self.context, self.has_subject = context or {}, has_subject


class LibraryPanicError(RuntimeError):
    """A Rust library panicked."""


@contextmanager
def convert_panics() -> Iterator[None]:
    """Re-raise a Rust panic as LibraryPanicError, which `except Exception` catches and pickle can serialize.

    Each PyO3 library defines its own PanicException, derived from BaseException, so it is matched by name.
    """
    try:
        yield
    except BaseException as error:
        if type(error).__name__ == "PanicException":
            raise LibraryPanicError(str(error)) from error
        raise


@contextmanager
def translate_system_errors() -> Iterator[None]:
    """Re-raise disk, permission and memory errors from any library as `TransientError`."""
    try:
        with convert_panics():
            yield
    except KilnledgerError:
        raise
    except Exception as error:
        path_suffix = f" ({error.filename})" if isinstance(error, OSError) and error.filename else ""
        if re.search("No space left|quota exceeded|File too large", str(error), re.IGNORECASE):
            message = f"The disk is full{path_suffix}. Free some space, perhaps with `kilnledger prune`, and run again."
        elif isinstance(error, OSError):
            message = f"{error.strerror or error}{path_suffix}. Check the path and its permissions, and run again."
        elif isinstance(error, MemoryError):
            message = "Memory ran out. Run again with --workers 1, or on a larger machine."
        else:
            raise
        raise TransientError(message) from error


def report_internal_error(error: Exception) -> str:
    """Write the traceback of an unexpected `error` to a file, and return a message that names the file."""
    if os.environ.get("KILNLEDGER_DEBUG"):
        raise error
    message = f"An internal error stopped the work ({type(error).__name__}: {str(error)[:300]}). Please report it"
    try:
        with tempfile.NamedTemporaryFile(
            "w", encoding="utf-8", errors="replace", prefix="kilnledger-error-", suffix=".txt", delete=False
        ) as file:
            traceback.print_exception(error, file=file)
    except OSError:
        return f"{message}. Set KILNLEDGER_DEBUG=1 to see the traceback."
    return f"{message}, with the traceback in {file.name}"
