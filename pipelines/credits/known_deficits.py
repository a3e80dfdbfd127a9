"""The deficit that each subperiod left when it was last calculated. It is withheld while the subperiod is blocked."""

from collections import defaultdict
from collections.abc import Iterator

from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.storage import issued_results
from kilnledger.pipelines.storage.entry_schema import get_covered_range
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import (
    PeriodResult,
    get_figure_value,
    get_result_range,
    list_subperiods,
)
from kilnledger.pipelines.storage.published_state import State
from kilnledger.pipelines.storage.result_summaries import ResultSummary


def collect_known_deficits(store: ObjectStore, state: State) -> dict[str, dict[str, float]]:
    """Return the last known deficits by current project name, and then by date range.

    Those that `state` lacks, as after an upgrade or a restore, are read from its stored and its issued results.
    """
    ledger = Ledger.from_state(state)
    owners = ledger.name_resolution.owners
    deficits: dict[str, dict[str, float]] = defaultdict(dict)
    for project_id, project_deficits in state.known_deficits.items():
        deficits[owners.get(project_id, project_id)] |= project_deficits
    for project_id in state.heads:
        known = deficits[owners.get(project_id, project_id)]
        for head in state.get_all_heads(project_id).values():
            summary = head["summary"]
            if set(_iter_credited_ranges(summary)) - known.keys() and store.is_intact(project_id, summary["record"]):
                known |= extract_deficits(store.get_json(project_id, summary["record"])) | known
    for claim in ledger.claims.values():
        known = deficits[ledger.get_owner(claim.entry)]
        if set(_iter_credited_ranges(claim.entry["summary"])) - known.keys():
            issued_result = issued_results.load_issued_result(store, claim.entry)
            if issued_result:
                known |= extract_deficits(issued_result) | known
    return {project_id: known for project_id, known in deficits.items() if known}


def extract_deficits(period_result: PeriodResult) -> dict[str, float]:
    """Return the conservative deficit that each credited subperiod of `period_result` leaves, by date range."""
    deficits = {}
    for subperiod in list_subperiods(period_result):
        if "deficit_out_tco2e" in subperiod["figures"]:
            deficits[str(get_result_range(subperiod))] = get_conservative_deficit(subperiod)
    return deficits


def get_conservative_deficit(subperiod: PeriodResult) -> float:
    """Return the deficit that `subperiod` leaves if every open finding is a real error."""
    reported_tco2e = get_figure_value(subperiod, "deficit_out_tco2e")
    return get_figure_value(subperiod, "conservative_deficit_out_tco2e", default=reported_tco2e)


def _iter_credited_ranges(summary: ResultSummary) -> Iterator[str]:
    for subperiod in summary["parts"]:
        if subperiod["result"]["credits"] is not None:
            yield str(get_covered_range(subperiod))
