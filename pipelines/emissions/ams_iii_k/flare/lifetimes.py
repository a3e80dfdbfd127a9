"""The service dates of each flare or burner."""

from collections.abc import Iterable

from kilnledger.pipelines.config.calendars import ONE_DAY, DateRange
from kilnledger.pipelines.config.models.ams_iii_k import DeviceSettings, GasSettings


def clip_service_range(gas: GasSettings, flare: str, date_range: DateRange) -> DateRange:
    """Return the flare's service dates within `date_range`. If there are none, the result ends before it starts."""
    device = gas.flares.get(flare, DeviceSettings())
    return DateRange(
        max(device.first_day or date_range.start, date_range.start),
        min(device.last_day or date_range.end, date_range.end),
    )


def assign_coverage_ranges(gas: GasSettings, flares: Iterable[str], date_range: DateRange) -> dict[str, DateRange]:
    """Return the days on which each flare's missing readings are a data gap, omitting flares with none.

    These are its service dates. A day with no flare is also a gap, and is assigned to the flare that was retired last
    or, if none was, to the first one installed.
    """
    service_ranges = {flare: clip_service_range(gas, flare, date_range) for flare in flares}
    coverage = {flare: lifetime for flare, lifetime in service_ranges.items() if lifetime.day_count > 0}
    if not coverage:
        nearest = sorted(service_ranges, key=lambda flare: -service_ranges[flare].day_count)
        return dict.fromkeys(nearest[:1], date_range)
    in_order = sorted(coverage, key=lambda flare: coverage[flare].start)
    latest = in_order[0]
    coverage[latest] = DateRange(date_range.start, coverage[latest].end)
    for flare in in_order[1:]:
        coverage[latest] = DateRange(coverage[latest].start, max(coverage[latest].end, coverage[flare].start - ONE_DAY))
        if coverage[flare].end > coverage[latest].end:
            latest = flare
    coverage[latest] = DateRange(coverage[latest].start, date_range.end)
    return coverage


def count_days_without_device(gas: GasSettings, flares: Iterable[str], date_range: DateRange) -> int:
    """Return the number of days in `date_range` with no flare or burner in service."""
    lifetimes = [clip_service_range(gas, flare, date_range) for flare in flares]
    days = (date_range.start + ONE_DAY * number for number in range(date_range.day_count))
    return sum(not any(lifetime.start <= day <= lifetime.end for lifetime in lifetimes) for day in days)
