"""Every finding code, with its meaning and remedy.

A check in validation/suites declares its own code. Any other code is declared in a TOML file in this package.
"""

import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from kilnledger.validation.check_registry import load_checks
from kilnledger.validation.finding_model import Severity


@dataclass(frozen=True)
class FindingCode:
    """A finding code that has no threshold check."""

    name: str
    topic: str
    """The title of the file that declares it."""
    severity: Sequence[Severity]
    """Each severity that it can have. An `Anomaly` is raised with the first."""
    means: str
    advice: str
    message: str = "{detail}."
    """The template of an `Anomaly`'s message, with {detail} and {value}. The advice is appended to it."""
    label: str = ""
    """What the detector looks for, in the report's list of checks."""
    why: str = ""
    only_if_material: bool = False
    """Whether a review becomes a note when its impact is immaterial."""
    merge_instances: bool = False
    """Whether a subperiod's anomalies of this code become one finding."""
    explains: Sequence[str] = ()
    """The codes that this one can cause."""
    follows: Sequence[str] = ()
    """The codes that can cause this one."""


@cache
def load_declared_codes() -> tuple[FindingCode, ...]:
    """Return the codes that this package's TOML files declare."""
    return tuple(code for path in sorted(Path(__file__).parent.glob("*.toml")) for code in _parse_code_file(path))


def _parse_code_file(path: Path) -> Iterator[FindingCode]:
    tables = tomllib.loads(path.read_text("utf-8"))
    topic = tables.pop("title")
    for name, keys in tables.items():
        yield FindingCode(name, topic, **keys)


@cache
def get_finding_code(name: str) -> FindingCode:
    """Return the declaration of the code `name`. Raise LookupError if there is none."""
    for code in load_declared_codes():
        if code.name == name:
            return code
    raise LookupError(f"No file in validation/finding_codes declares the code {name}.")


def list_current_codes() -> frozenset[str]:
    """Return the codes that this release can raise."""
    return frozenset({code.name for code in load_declared_codes()} | {check.code for check in load_checks()})
