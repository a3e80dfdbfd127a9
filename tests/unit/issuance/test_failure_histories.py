"""Seeded histories of kills, merges, and lost or damaged copies, on real files.

The model is the quantity that was committed for each year. After any failure, each output either fails its audit or
lists exactly the model's quantities. After the documented recovery, it lists them.
"""

import csv
import itertools
import os
import random
import shutil

import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.errors import KilnledgerError
from support.issuing import create_monthly_biomass_plant

pytestmark = pytest.mark.system
YEARS, YEAR_CREDITS = (2019, 2020, 2021), 14_258
ENTRIES = "ledger/entries.jsonl"


def read_quantities(portfolio, output_directory=None):
    """Return the (year, quantity) rows of the ledger, or None if the audit fails."""
    try:
        rows = csv.DictReader(api.ledger(portfolio, out=output_directory).splitlines())
    except KilnledgerError:
        return None
    return sorted((int(row["vintage"]), int(row["quantity"])) for row in rows)


def snapshot_before_each_write(directory, snapshot_directory, command):
    """Run `command`, and return a copy of `directory` from before each rename, which is what a kill there leaves."""
    replace, snapshots = os.replace, []

    def snapshot_and_replace(source, target):
        is_derived = any(name in str(target) for name in ("/reports/", "/store/projects/"))
        if str(target).startswith(str(directory)) and not is_derived:
            snapshots.append(shutil.copytree(directory, snapshot_directory / str(len(snapshots))))
        replace(source, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", snapshot_and_replace)
        command()
    return snapshots


class History:
    def __init__(self, directory, seed):
        self.random, self.directory, self.counter = random.Random(seed), directory, itertools.count()
        self.portfolio = create_monthly_biomass_plant(directory / "portfolio", years=YEARS).write().portfolio
        self.output_directory = self.portfolio / "primary"
        self.model = {}

    def make_path(self):
        return self.directory / f"temporary-{next(self.counter)}"

    def prepare_command(self, portfolio):
        """Return a command that changes one year in `portfolio`, and the model after it."""
        year, options = self.random.choice(YEARS), {"out": portfolio / "primary"}
        if year in self.model:
            model = {other: quantity for other, quantity in self.model.items() if other != year}
            return lambda: api.withdraw(portfolio, "boiler", year, reason="Test", **options), model
        if self.random.random() < 0.5:
            return lambda: api.record(portfolio, "boiler", year, quantity=900, **options), self.model | {year: 900}
        return lambda: api.issue(portfolio, "boiler", year, **options), self.model | {year: YEAR_CREDITS}

    def kill_command(self):
        """Check the state at every write of one command, and continue from one of those states."""
        command, model_after = self.prepare_command(self.portfolio)
        snapshots = snapshot_before_each_write(self.portfolio, self.make_path(), command)
        resumed, resumed_copy = self.random.choice(snapshots), self.make_path()
        shutil.copytree(resumed, resumed_copy)
        for snapshot in snapshots:
            other_output = read_quantities(snapshot, snapshot / "other")
            own_output = read_quantities(snapshot, snapshot / "primary")
            assert own_output in (sorted(self.model.items()), sorted(model_after.items()))
            assert other_output in (None, own_output)
            if snapshot == resumed:
                resumed_model = dict(own_output)
        shutil.rmtree(self.portfolio)
        resumed_copy.rename(self.portfolio)
        self.model = resumed_model

    def merge_conflict_copy(self):
        clone = shutil.copytree(self.portfolio, self.make_path())
        command, self.model = self.prepare_command(clone)
        command()
        shutil.copy(clone / ENTRIES, self.portfolio / f"ledger/entries (conflict {next(self.counter)}).jsonl")

    def damage_one_copy(self):
        path = self.random.choice((self.portfolio, self.output_directory)) / ENTRIES
        content = path.read_bytes()
        index = self.random.randrange(len(content))
        variants = (b"", content[:index], content[:index] + bytes(len(content) - index), bytes(len(content)))
        path.write_bytes(self.random.choice((*variants, content.decode().encode("utf-16"))))

    def lose_one_copy(self):
        shutil.rmtree(self.random.choice((self.portfolio / "ledger", self.output_directory)))

    def check_and_recover(self):
        expected = sorted(self.model.items())
        assert read_quantities(self.portfolio, self.output_directory) in (None, expected)
        api.restore(self.portfolio, out=self.output_directory)
        assert read_quantities(self.portfolio, self.output_directory) == expected


@pytest.mark.parametrize("seed", range(3))
def test_ledger_after_any_failure_fails_audit_or_matches_model(tmp_path, seed):
    history = History(tmp_path, seed)
    failures = [history.kill_command, history.damage_one_copy, history.lose_one_copy, history.merge_conflict_copy]
    history.random.shuffle(failures)
    for step in (history.kill_command, history.merge_conflict_copy, *failures):
        step()
        history.check_and_recover()
