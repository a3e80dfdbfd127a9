"""Opens an untrusted audit pack in a subprocess that has a memory limit and a timeout."""

import json
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.workers import WorkerCrashError, run_isolated

MEMORY_LIMIT_BYTES = 6 * 2**30
JOB_TIMEOUT_S = 3600


class JobAbortedError(KilnledgerError):
    """The subprocess ended without a result, which is not evidence about the pack."""


def run_pack_job[Result](job: Callable[..., Result], *arguments: object) -> Result:
    """Return `job(*arguments)`, run in a subprocess. Raise JobAbortedError if it crashes or exceeds a limit."""
    try:
        return run_isolated(job, *arguments, memory_limit_bytes=MEMORY_LIMIT_BYTES, timeout_s=JOB_TIMEOUT_S)
    except TimeoutError:
        reason = "the work took over an hour, and was stopped."
    except MemoryError:
        reason = (
            f"the work needs more memory than this machine has, or than the limit of {MEMORY_LIMIT_BYTES >> 30} GiB."
        )
    except WorkerCrashError as error:
        reason = (
            f"the process that opens it crashed ({str(error)[:300]}). This says nothing for or against the pack. "
            "Try again, and if it crashes again, please report it."
        )
    raise JobAbortedError(f"The pack was not checked: {reason}")


def examine_packs(packs: Sequence[Path], render_directory: Path | None) -> list[str]:
    """Return each pack's Examination as JSON. Render the first pack's documents into `render_directory`, if given."""
    # Imported here so that only the subprocess loads the libraries, after its memory limit is set.
    from kilnledger.pipelines.audit.pack_examination import examine_pack

    examinations = []
    for pack in packs:
        other_packs = [other for other in packs if other != pack]
        with tempfile.TemporaryDirectory() as temporary_directory:
            examinations.append(
                examine_pack(pack, Path(temporary_directory), render_directory, other_packs).model_dump_json()
            )
        render_directory = None
    return examinations


def draw_json_sample(pack: Path, seed: int, size: int) -> Any:
    """Return a sample of the pack's rows, with each value that JSON has no type for converted to text."""
    from kilnledger.pipelines.audit import row_sampling

    with tempfile.TemporaryDirectory() as temporary_directory:
        return json.loads(
            json.dumps(row_sampling.draw_sample(pack, Path(temporary_directory), seed, size), default=str)
        )
