"""Reconstruction of ledger entries from packs that no replica of the ledger lists."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kilnledger.pipelines.audit import result_extraction
from kilnledger.pipelines.audit.pack_archive import PackError
from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.issuance.transactions import LedgerTransaction
from kilnledger.pipelines.ledger import entry_builders
from kilnledger.pipelines.ledger.claim_rules import IssuanceProposal
from kilnledger.pipelines.ledger.entry_builders import Attribution, EntrySubject
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.orchestration import missing_projects
from kilnledger.pipelines.storage import issued_results, migrations
from kilnledger.pipelines.storage.entry_schema import LedgerEntry, chain_entry, get_covered_range
from kilnledger.pipelines.storage.period_results import PeriodResult, get_result_range
from kilnledger.pipelines.storage.result_summaries import summarize_result


@dataclass(frozen=True)
class OpenedPack:
    """An intact pack, with its terms and its restored result."""

    path: Path
    digest: str
    terms: dict[str, Any]
    """The content of issuance.json."""
    period_result: PeriodResult
    result_name: str

    @property
    def key(self) -> str:
        """The period key, or the year for a format 1 pack."""
        return str(self.terms.get("key") or self.terms["year"])


def rebuild_entries_from_packs(
    transaction: LedgerTransaction, ledger_entries: Sequence[LedgerEntry], paths_by_digest: Mapping[str, Path]
) -> list[LedgerEntry]:
    """Return entries for the packs that `ledger_entries` lacks, in order of issuance."""
    known_digests = {entry["digest"] for entry in ledger_entries}
    opened_packs = [
        _open_pack(transaction, path, digest) for digest, path in paths_by_digest.items() if digest not in known_digests
    ]
    opened_packs.sort(key=lambda pack: (pack.terms["issued_on"], pack.key, pack.terms["revision"]))
    state = dataclasses.replace(
        transaction.state,
        entries=list(ledger_entries),
        former_names=missing_projects.collect_former_names(transaction.portfolio, transaction.state),
    )
    ledger = Ledger.from_state(state)
    known_names = {
        *ledger.name_resolution.owners,
        *(name for pack in opened_packs for name in pack.period_result["about"].get("renamed_from", ())),
    }
    for pack in opened_packs:
        _require_portfolio_pack(transaction, ledger, pack, known_names)
        for entry in _build_pack_entries(ledger, pack):
            ledger = ledger.with_entry(entry)
    return list(ledger.entries[len(ledger_entries) :])


def _open_pack(transaction: LedgerTransaction, path: Path, digest: str) -> OpenedPack:
    try:
        issuance, period_result = result_extraction.load_pack_result(path, transaction.store)
    except PackError as error:
        raise KilnledgerError(f"{path} is not a pack that the ledger knows, and it is not intact. {error}") from None
    terms = issuance.model_dump(mode="json", exclude_unset=True)
    return OpenedPack(
        path,
        digest,
        terms,
        period_result,
        issued_results.store_result_durably(transaction.store, terms["project_id"], period_result),
    )


def _require_portfolio_pack(
    transaction: LedgerTransaction, ledger: Ledger, pack: OpenedPack, known_names: set[str]
) -> None:
    project_id, revision = pack.terms["project_id"], pack.terms["revision"]
    if project_id not in known_names and not pack.path.is_relative_to(transaction.store.output_directory):
        raise KilnledgerError(
            f"{pack.path} is a pack of {project_id}, and this portfolio has no such project. If the project has been "
            f'renamed, add to its project.toml renamed_from = ["{project_id}"].'
        )
    for entry in ledger.entries:
        if entry["kind"] == "issuance" and entry["pack"] == entry_builders.build_pack_path(
            project_id, pack.key, revision
        ):
            raise KilnledgerError(
                f"{pack.path} is not the pack that was issued as {project_id} {pack.key}, revision {revision}. Its "
                f"digest is {pack.digest[:12]}, and the ledger has {entry['digest'][:12]}. Leave it out."
            )


def _build_pack_entries(ledger: Ledger, pack: OpenedPack) -> list[LedgerEntry]:
    """Return the pack's issuance, followed by a withdrawal if a later revision is already active."""
    names = {pack.terms["project_id"], *pack.period_result["about"].get("renamed_from", ())}
    replaced_entry = None
    for claim in ledger.claims.values():
        active = claim.entry
        is_same_plant = names & {active["project_id"], *active["summary"]["renamed_from"]}
        if not is_same_plant or get_covered_range(active) != get_result_range(pack.period_result):
            continue
        if active["revision"] > pack.terms["revision"]:
            entry = _rebuild_issuance(ledger, pack, replaced=None)
            attribution = Attribution(active["issued_on"], reason=f"Revision {active['revision']} had replaced it")
            return [entry, entry_builders.build_withdrawal_entry(ledger.with_entry(entry), entry, attribution)]
        replaced_entry = active
    return [_rebuild_issuance(ledger, pack, replaced_entry)]


def _rebuild_issuance(ledger: Ledger, pack: OpenedPack, replaced: LedgerEntry | None) -> LedgerEntry:
    terms = pack.terms
    if terms["format"] == 1:
        levy = terms["credits"] * pack.period_result["figures"]["adaptation_rate"]["value"]
        terms = terms | {
            "parts": [migrations.build_format_1_subperiod(pack.period_result, levy, replaced)],
            "acceptances": migrations.build_format_1_acceptances(pack.period_result, terms["accepted"]),
        }
    subject = EntrySubject(terms["project_id"], pack.key, summarize_result(pack.period_result, pack.result_name))
    debts, paid, earlier = terms.get("debts", []), terms.get("debt_paid_before", 0), terms.get("earlier", [])
    proposal = IssuanceProposal(terms["parts"], debts, paid, earlier, replaced)
    attribution = Attribution(terms["issued_on"], terms.get("by"), terms.get("reason"))
    entry = entry_builders.build_issuance_entry(ledger, subject, proposal, terms.get("acceptances", []), attribution)
    entry["revision"], entry["digest"] = terms["revision"], pack.digest
    entry["pack"] = entry_builders.build_pack_path(subject.project_id, pack.key, terms["revision"])
    return chain_entry(entry, ledger.head_hash)
