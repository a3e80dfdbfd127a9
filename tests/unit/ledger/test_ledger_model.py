"""Seeded sequences of operations on one plant, against a model that shares no code with the ledger.

The model keeps no entries. It has, for each year, a short list of what was claimed and what the registry answered.
"""

import copy
import dataclasses
import random
from collections import Counter
from dataclasses import dataclass, field

import pytest

from kilnledger.pipelines.errors import KilnledgerError
from kilnledger.pipelines.ledger import claim_rules, conflicts, entry_builders
from kilnledger.pipelines.ledger.ledger_queries import Ledger
from kilnledger.pipelines.storage.entry_schema import chain_entry
from support import ledger_operations as operations

YEARS = (2018, 2019, 2020, 2021)
CREDITS = (0, 40, 100, 100, 130, 300)
IMPACTS = (0, 20, 20, 70, 300)
REFUSED = "refused"


@dataclass
class Revision:
    project_id: str
    credits_before_withholding: int
    credits: int
    quantity: int
    paid: int
    answers: list = field(default_factory=list)
    packed_support: int | None = None
    """The support that the latest pack stated, if it stated a debt."""


class Model:
    def __init__(self, credits_by_year):
        self.files = credits_by_year
        """By year, the credits before withholding."""
        self.blocked_years = set()
        self.impacts = dict.fromkeys(YEARS, 0)
        self.confirmed_evidence = {}
        """By year, the files and the impact at the time of its confirmation."""
        self.last_support = {}
        self.revisions = {year: [] for year in YEARS}
        self.history = {year: [] for year in YEARS}
        self.project_ids, self.is_rename_declared = ["plant-0"], True

    def get_evidence(self, year):
        return self.files[year], self.impacts[year]

    def get_withheld(self, year):
        if self.confirmed_evidence.get(year) == self.get_evidence(year):
            return 0
        return min(self.impacts[year], self.files[year])

    def get_issuable(self, year):
        return self.files[year] - self.get_withheld(year)

    def get_grant(self, year):
        """Return what the registry last issued for `year`, the debt that this paid, and what it refused."""
        for revision in reversed(self.revisions[year]):
            if revision.answers and revision.answers[-1]:
                claimed = revision.credits - revision.paid
                return min(revision.answers[-1], claimed), revision.paid, max(claimed - revision.answers[-1], 0)
        return 0, 0, 0

    def get_issued_and_paid(self, year):
        latest = self.revisions[year][-1]
        if latest.answers:
            return self.get_grant(year)[:2]
        return latest.quantity, latest.paid

    def get_counted(self, year):
        return sum(self.get_issued_and_paid(year))

    def get_support(self, year):
        last_support = self.last_support.get(year, self.revisions[year][-1].packed_support)
        if last_support is None:
            last_support = self.get_counted(year)
        if year in self.blocked_years:
            return last_support
        if self.get_withheld(year) and last_support < self.get_counted(year):
            return min(self.files[year], last_support)
        return self.files[year]

    def store_support(self):
        for year in self.list_claimed_years():
            if year not in self.blocked_years:
                self.last_support[year] = self.get_support(year)

    def pack_support(self, excluded_years):
        """Store the debts that a new pack states."""
        for other in set(self.list_claimed_years()) - excluded_years:
            support = self.get_support(other)
            self.revisions[other][-1].packed_support = support if support < self.get_counted(other) else None

    def drop_support(self, year):
        self.last_support.pop(year, None)

    def list_claimed_years(self):
        return [year for year in YEARS if self.revisions[year]]

    def compute_debt(self, excluded_years=()):
        """Return the credits that exist, less those that the files support. A year supports no more than it claimed."""
        years = [year for year in self.list_claimed_years() if year not in excluded_years]
        issued = sum(self.get_issued_and_paid(year)[0] for year in years)
        return max(issued - sum(min(self.get_support(year), self.get_counted(year)) for year in years), 0)

    def compute_at_risk(self):
        years = [year for year in self.list_claimed_years() if year not in self.blocked_years]
        return sum(max(min(self.get_support(y), self.get_counted(y)) - self.get_issuable(y), 0) for y in years)

    def sum_issued(self):
        return sum(self.get_issued_and_paid(year)[0] for year in self.list_claimed_years())

    def is_unchanged(self, year):
        if not self.revisions[year]:
            return False
        latest = self.revisions[year][-1]
        return (latest.credits_before_withholding, latest.project_id) == (self.files[year], self.project_ids[-1])

    def has_other_credits(self, year):
        if not self.revisions[year]:
            return False
        change = self.get_issuable(year) - self.revisions[year][-1].credits
        return change > 0 or (change < 0 and not self.is_unchanged(year))

    def issue_years(self, years):
        before = copy.deepcopy((self.revisions, self.history, self.last_support))
        pending_years = set(filter(self.has_other_credits, years))
        quantities = []
        for year in years:
            revision_count = len(self.revisions[year])
            quantities.append(self.issue_year(year, pending_years | {year}))
            if len(self.revisions[year]) > revision_count:
                pending_years.discard(year)
        if REFUSED in quantities:
            self.revisions, self.history, self.last_support = before
            return REFUSED
        return quantities

    def issue_year(self, year, excluded_years):
        latest, holder_id = None, self.project_ids[-1]
        if self.history[year]:
            holder_id, recorded_quantity = self.history[year][-1]
            if recorded_quantity:
                return REFUSED
        if self.revisions[year]:
            latest = self.revisions[year][-1]
            holder_id = latest.project_id
        if not (self.is_rename_declared or holder_id == self.project_ids[-1]):
            return REFUSED
        credits = self.get_issuable(year)
        granted, granted_paid, refused = self.get_grant(year)
        available = max(credits - refused, min(credits, granted + granted_paid))
        paid = min(self.compute_debt(excluded_years), available)
        quantity = available - paid
        if self.is_unchanged(year) and latest.answers[-1:] != [0] and quantity <= self.get_issued_and_paid(year)[0]:
            return latest.quantity
        if quantity < granted:
            return REFUSED
        self.pack_support(excluded_years)
        self.drop_support(year)
        self.history[year] = []
        self.revisions[year].append(Revision(self.project_ids[-1], self.files[year], credits, quantity, paid))
        return quantity

    def withdraw_year(self, year):
        for revision in reversed(self.revisions[year]):
            if revision.answers and (revision is self.revisions[year][-1] or revision.answers[-1]):
                revision.answers.pop()
                return
        if self.revisions[year]:
            self.revisions[year] = []
            self.drop_support(year)
        else:
            self.history[year].pop()


class Simulation:
    """Applies each operation to the model and to the ledger, and compares them."""

    def __init__(self, seed, event_counts):
        self.random, self.event_counts = random.Random(seed), event_counts
        self.model, self.ledger = Model({year: self.random.choice(CREDITS) for year in YEARS}), None
        self.publish_files()

    @property
    def project_id(self):
        return self.model.project_ids[-1]

    @property
    def balance(self):
        return self.ledger.compute_balance(self.project_id)

    def publish_files(self):
        """Give the ledger the model's files. Call `model.store_support` before the files change."""
        model = self.model
        years = [year for year in YEARS if year not in model.blocked_years]
        project = operations.build_project_state(
            self.project_id,
            {year: model.get_issuable(year) for year in years},
            {year: model.get_withheld(year) for year in years},
            renamed_from=model.project_ids[:-1] if model.is_rename_declared else (),
            matched_entries=frozenset(entry["hash"] for entry in (self.ledger.entries if self.ledger else ())),
        )
        self.ledger = operations.refresh_ledger(self.ledger, project)

    def run_pipeline(self):
        self.model.store_support()
        self.publish_files()

    def choose_year(self):
        return self.random.choice([*YEARS, *self.model.list_claimed_years() * 3])

    def issue_years(self, years=None):
        model, first_index = self.model, self.random.randrange(len(YEARS))
        candidates = YEARS[first_index : first_index + self.random.choice((1, 1, 2))]
        years = years or [year for year in candidates if year not in model.blocked_years]
        unchanged = list(filter(model.is_unchanged, years))
        is_first_issuance = years and not model.revisions[years[-1]]
        expected = model.issue_years(years)
        try:
            self.ledger, quantities = operations.apply_issuance(
                self.ledger, self.project_id, *years, unchanged=unchanged
            )
        except KilnledgerError:
            quantities = REFUSED
        assert quantities == expected
        self.event_counts[REFUSED] += quantities == REFUSED
        if is_first_issuance and quantities != REFUSED and quantities[-1]:
            # Nothing new is issued until the files support all that has been, and nothing withheld is issued.
            assert model.sum_issued() <= sum(map(model.get_support, model.list_claimed_years()))
            assert quantities[-1] <= model.get_issuable(years[-1])
            self.event_counts["deducted"] += quantities[-1] < model.get_issuable(years[-1])
            self.event_counts["withheld"] += model.get_withheld(years[-1]) > 0

    def change_files(self):
        """Change a year's data, so that its confirmation lapses."""
        model, year = self.model, self.choose_year()
        model.store_support()
        was_confirmed = model.confirmed_evidence.get(year) == model.get_evidence(year)
        model.files[year] = self.random.choice(CREDITS)
        self.event_counts["lapsed"] += was_confirmed and model.get_withheld(year) > 0
        self.publish_files()

    def open_finding(self):
        """Withhold credits of the same data. That creates no debt, clears none and makes nothing claimable."""
        model, year, before = self.model, self.choose_year(), self.balance
        model.store_support()
        model.impacts[year] += self.random.choice(IMPACTS)
        self.publish_files()
        assert self.balance.owed == before.owed
        assert self.balance.claimable <= before.claimable

    def add_suspect_data(self):
        """Raise a year's credits by rows that are all withheld. That clears no debt, and makes nothing claimable."""
        model, year, before = self.model, self.choose_year(), self.balance
        model.store_support()
        added_credits = self.random.choice(IMPACTS[1:])
        model.impacts[year] = model.get_withheld(year) + added_credits
        model.files[year] += added_credits
        model.confirmed_evidence.pop(year, None)
        self.publish_files()
        assert self.balance.owed == before.owed
        assert self.balance.claimable == before.claimable

    def resolve_finding(self):
        model = self.model
        year = self.random.choice([year for year in YEARS if model.impacts[year]] or YEARS)
        model.store_support()
        if self.random.random() < 0.7:
            model.confirmed_evidence[year] = model.get_evidence(year)
        else:
            model.files[year], model.impacts[year] = model.get_issuable(year), 0
        self.publish_files()

    def toggle_blocked_year(self):
        self.model.store_support()
        self.model.blocked_years ^= {self.random.choice(YEARS)}
        self.publish_files()

    def record_answer(self):
        model, year = self.model, self.random.choice(YEARS)
        claimed = model.revisions[year][-1].quantity if model.revisions[year] else 100
        answer = self.random.choice((0, claimed, claimed, claimed * 4 // 5, claimed + 10))
        if model.revisions[year]:
            model.revisions[year][-1].answers.append(answer)
        else:
            holder_id = model.history[year][-1][0] if model.history[year] else self.project_id
            model.history[year] = [*model.history[year], (holder_id, answer)]
        self.ledger = operations.apply_recording(self.ledger, self.project_id, year, answer)
        self.run_pipeline()

    def withdraw_year(self, year=None):
        year = year or self.random.choice(YEARS)
        if self.model.revisions[year] or self.model.history[year]:
            self.model.withdraw_year(year)
            self.ledger = operations.apply_withdrawal(self.ledger, self.project_id, year)
            self.record_again_if_disputed(year)
            self.run_pipeline()

    def record_again_if_disputed(self, year):
        """Withdrawing a record can restore a higher one, which cancels the revisions below it."""
        revisions = self.model.revisions[year]
        granted = self.model.get_grant(year)[0]
        if not revisions or revisions[-1].quantity >= granted:
            return
        assert self.list_conflicts()
        while revisions[-1].quantity < granted:
            revisions.pop()
        revisions[-1].answers.append(granted)
        self.model.drop_support(year)
        self.ledger = operations.apply_recording(self.ledger, self.project_id, year, granted)

    def rename_project(self):
        self.model.project_ids.append(f"plant-{len(self.model.project_ids)}")
        self.model.is_rename_declared = self.random.random() < 0.7
        self.run_pipeline()

    def lose_output(self):
        """Keep only the entries, so that the last known debt is the one that the last pack stated."""
        self.model.last_support = {}
        self.ledger = Ledger(self.ledger.entries, self.ledger.projects)

    def list_conflicts(self):
        return conflicts.find_conflicts(self.ledger.entries, lambda entry: None).messages

    def merge_entry(self, base_count, other_entry):
        """Add `other_entry` from a clone that had `base_count` entries, before or after this clone's new entries."""
        entries = list(self.ledger.entries)
        entries.insert(self.random.choice((base_count, len(entries))), other_entry)
        self.ledger = dataclasses.replace(self.ledger, entries=entries)
        self.event_counts["merged"] += 1

    def merge_duplicate_issuance(self):
        """Both clones issue or revise one year. Withdrawing the other clone's entry restores the model's state."""
        year, base_count = self.random.choice(YEARS), len(self.ledger.entries)
        if year in self.model.blocked_years:
            return
        self.issue_years([year])
        if len(self.ledger.entries) == base_count:
            return
        own_entry = self.ledger.entries[-1]
        other_entry = chain_entry(own_entry | {"by": "Other clone"}, own_entry["previous"])
        self.merge_entry(base_count, other_entry)
        assert len(self.list_conflicts()) == 1
        selected = self.ledger.select_for_withdrawal(self.project_id, year, other_entry["hash"][:12])
        cancelled = entry_builders.select_entry_to_cancel(self.ledger, selected)
        withdrawal = entry_builders.build_withdrawal_entry(self.ledger, cancelled, operations.SIGNED)
        self.ledger = self.ledger.with_entry(withdrawal)

    def merge_record_with_other_entry(self):
        """This clone records credits, while the other withdraws the claim or records another quantity."""
        year, base_count = self.random.choice(YEARS), len(self.ledger.entries)
        revisions = self.model.revisions[year]
        if not revisions or any(revision.answers for revision in revisions):
            return
        other_clones = (
            operations.apply_withdrawal(self.ledger, self.project_id, year),
            operations.apply_recording(self.ledger, self.project_id, year, 7),
        )
        other_entry = self.random.choice(other_clones).entries[-1]
        self.ledger = operations.apply_recording(self.ledger, self.project_id, year, 30)
        self.merge_entry(base_count, other_entry)
        assert len(self.list_conflicts()) == 1
        corrected = self.ledger.claims[self.ledger.require_entry(self.project_id, year)["hash"]].registry_quantity
        self.ledger = operations.apply_recording(self.ledger, self.project_id, year, 30)
        revisions[-1].answers += [corrected, 30]

    def merge_record_with_lower_revision(self):
        """This clone records the claimed credits, while the other revises the claim to fewer."""
        model, year, base_count = self.model, self.random.choice(YEARS), len(self.ledger.entries)
        revisions = model.revisions[year]
        if not revisions or any(revision.answers for revision in revisions) or not revisions[-1].quantity:
            return
        quantity = revisions[-1].quantity
        lower_files = operations.build_project_state(self.project_id, {year: 0}, renamed_from=model.project_ids[:-1])
        other_clone = operations.refresh_ledger(self.ledger, lower_files)
        other_clone, _ = operations.apply_issuance(other_clone, self.project_id, year)
        self.ledger = operations.apply_recording(self.ledger, self.project_id, year, quantity)
        self.merge_entry(base_count, other_clone.entries[-1])
        model.pack_support({year})
        revisions[-1].answers.append(quantity)
        assert len(self.list_conflicts()) == 1
        assert self.balance.owed == model.compute_debt()
        self.ledger = operations.apply_recording(self.ledger, self.project_id, year, quantity)
        revisions[-1].answers.append(quantity)

    def assert_matches_model(self):
        assert self.list_conflicts() == []
        active_years = Counter(entry["year"] for entry in self.ledger.active_entries)
        assert active_years == Counter(year for year in YEARS if self.model.revisions[year] or self.model.history[year])
        assert self.balance.owed == self.model.compute_debt()
        assert self.balance.at_risk == self.model.compute_at_risk()

    def make_every_revision(self):
        """Check that what is shown as claimable can be claimed, and that the quantities end as the files give."""
        model = self.model
        model.store_support()
        model.blocked_years, model.is_rename_declared = set(), True
        model.confirmed_evidence = {year: model.get_evidence(year) for year in YEARS}
        self.publish_files()
        balance, issued_before = self.balance, model.sum_issued()
        if not balance.owed and balance.claimable:
            for entry in balance.to_revise:
                self.issue_years([entry["year"]])
            assert model.sum_issued() - issued_before == balance.claimable
            self.event_counts["claimed"] += 1
        for year in model.list_claimed_years():
            while model.get_grant(year)[0] or self.has_cancellable_answer(year):
                self.withdraw_year(year)
        for year in model.list_claimed_years() * 2:
            self.issue_years([year])
        quantities = [part["quantity"] for claim in self.ledger.claims.values() for part in claim.entry["parts"]]
        assert sum(quantities) == sum(model.files[year] for year in model.list_claimed_years())

    def has_cancellable_answer(self, year):
        revisions = self.model.revisions[year]
        return revisions[-1].answers or any(revision.answers[-1] for revision in revisions if revision.answers)


OPERATION_WEIGHTS = {
    "issue_years": 9,
    "change_files": 5,
    "open_finding": 2,
    "add_suspect_data": 2,
    "resolve_finding": 3,
    "record_answer": 2,
    "withdraw_year": 1,
    "rename_project": 1,
    "toggle_blocked_year": 1,
    "lose_output": 1,
    "merge_duplicate_issuance": 1,
    "merge_record_with_other_entry": 1,
    "merge_record_with_lower_revision": 1,
}


def run_simulations(seeds):
    event_counts = Counter()
    for seed in seeds:
        simulation = Simulation(seed, event_counts)
        for operation in simulation.random.choices(list(OPERATION_WEIGHTS), list(OPERATION_WEIGHTS.values()), k=20):
            getattr(simulation, operation)()
            simulation.assert_matches_model()
        simulation.make_every_revision()
    return event_counts


@pytest.mark.parametrize("seeds", [range(400), pytest.param(range(400, 3000), marks=pytest.mark.system)])
def test_ledger_after_any_operations_matches_model(seeds):
    event_counts = run_simulations(seeds)
    for event in (REFUSED, "deducted", "claimed", "merged", "withheld", "lapsed"):
        assert event_counts[event] > len(seeds) / 20, event


def test_model_with_debt_not_deducted_fails(monkeypatch):
    build_proposal = claim_rules._build_proposal

    def build_proposal_without_debts(ledger, *arguments):
        return build_proposal(dataclasses.replace(ledger, projects={}, last_supported={}), *arguments)

    monkeypatch.setattr(claim_rules, "_build_proposal", build_proposal_without_debts)
    with pytest.raises(AssertionError):
        run_simulations(range(50))


@pytest.mark.parametrize("basis", ["credits", "before_withholding"])
def test_model_with_debt_measured_on_other_basis_fails(monkeypatch, basis):
    monkeypatch.setattr(Ledger, "_get_debt_basis", lambda ledger, claim, support: getattr(support, basis))
    with pytest.raises(AssertionError):
        run_simulations(range(100))
