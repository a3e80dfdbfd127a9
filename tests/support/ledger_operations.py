"""The ledger's pure functions, driven without files or calculations."""

import dataclasses

from kilnledger.pipelines.config.calendars import DateRange
from kilnledger.pipelines.ledger import claim_rules, entry_builders
from kilnledger.pipelines.ledger.balances import Support
from kilnledger.pipelines.ledger.claim_rules import EarnedPeriod
from kilnledger.pipelines.ledger.entry_builders import Attribution, EntrySubject
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.ledger.levies import LevyRates
from kilnledger.pipelines.ledger.plant_identity import KnownProject
from kilnledger.pipelines.ledger.quantities import EarnedSubperiod
from kilnledger.pipelines.storage.entry_schema import chain_entry, sum_entry_quantity

SIGNED = Attribution("2030-01-01", reason="Synthetic")
YEARS = {year: DateRange.from_iso(f"{year}-01-01", f"{year}-12-31") for year in range(2010, 2030)}


def build_project_state(name, credits, withheld=None, **known):
    """`credits` and `withheld` are by year. A year that is left out cannot be computed."""
    support = {YEARS[year]: Support(value, (withheld or {}).get(year, 0)) for year, value in credits.items()}
    return KnownProject(name, support=support, **known)


def refresh_ledger(ledger, *projects):
    """Return `ledger` with the states of `projects`, retaining the last supported credits as a run does."""
    ledger = ledger or Ledger([], {})
    return Ledger(ledger.entries, {known.id: known for known in projects}, ledger.compute_supported_credits())


def build_subject(ledger, name, year):
    known, days = ledger.projects[name], {"first_day": f"{year}-01-01", "last_day": f"{year}-12-31"}
    named = {"renamed_from": list(known.renamed_from), "reference": known.reference, "estimate_tco2e": None}
    return EntrySubject(name, str(year), {**days, **named, "parts": [{"year": year, **days}]})


def apply_issuance(ledger, name, *years, unchanged=()):
    """Return the ledger after one `issue` of `years`, and their quantities."""

    def make_entry(current_ledger, period, offer):
        entry = entry_builders.build_issuance_entry(
            current_ledger, build_subject(ledger, name, period.date_range.start.year), offer, [], SIGNED
        )
        return chain_entry(entry | {"digest": f"pack-{len(current_ledger.entries)}"}, current_ledger.head_hash)

    periods = []
    for year in years:
        support = ledger.projects[name].support[YEARS[year]]
        part = EarnedSubperiod(year, f"{year}-01-01", f"{year}-12-31", support.credits, support.withheld_credits)
        periods.append(EarnedPeriod(YEARS[year], [part], LevyRates(0.02), year in unchanged))
    entries = claim_rules.claim_periods(ledger, name, periods, make_entry)
    new = [entry for entry in entries if entry["hash"] not in ledger.claims]
    return dataclasses.replace(ledger, entries=[*ledger.entries, *new]), list(map(sum_entry_quantity, entries))


def apply_recording(ledger, name, year, registry_quantity):
    if active_entry := ledger.find_entry(name, year):
        return ledger.with_entry(
            entry_builders.build_response_entry(ledger, active_entry, registry_quantity, None, SIGNED)
        )
    return ledger.with_entry(
        entry_builders.build_history_entry(ledger, build_subject(ledger, name, year), registry_quantity, None, SIGNED)
    )


def apply_withdrawal(ledger, name, year):
    cancelled = entry_builders.select_entry_to_cancel(ledger, ledger.require_entry(name, year))
    return ledger.with_entry(entry_builders.build_withdrawal_entry(ledger, cancelled, SIGNED))
