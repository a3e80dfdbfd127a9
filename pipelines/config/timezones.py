"""Time zones from the tzdata package only. Hosts' zone files differ, which would make results machine-dependent."""

from functools import cache
from importlib import resources
from zoneinfo import ZoneInfo


@cache
def list_timezone_names() -> frozenset[str]:
    """Return all IANA time zone names."""
    return frozenset(resources.files("tzdata").joinpath("zones").read_text("utf-8").split())


@cache
def load_timezone(name: str) -> ZoneInfo:
    """Load the IANA time zone `name` from tzdata."""
    with resources.files("tzdata.zoneinfo").joinpath(*name.split("/")).open("rb") as stream:
        return ZoneInfo.from_file(stream, key=name)
