"""The scenario engine: recalculates ER with any set of changes to the rows and settings applied together."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from kilnledger.pipelines.emissions import changed_inputs
from kilnledger.pipelines.emissions.calibration import NET_MASS_COLUMNS
from kilnledger.pipelines.emissions.interface import Calculation, IngestResult, Methodology
from kilnledger.pipelines.emissions.step_outputs import find_term
from kilnledger.pipelines.emissions.subperiods import Subperiod, Subperiods
from kilnledger.validation.replacements import (
    Change,
    ExcludeRows,
    ForfeitDays,
    OverrideSetting,
    Reingest,
    Replacement,
    ReplaceValues,
)

IMPACT_DECIMALS = 6
"""Impacts are rounded, so that floating-point noise between two calculations is not an impact."""


@dataclass(frozen=True)
class Scenario:
    """The changed inputs of a recalculation, and its result."""

    inputs: IngestResult
    subperiods: Subperiods[Any]
    reductions: Mapping[int, float]
    """Uncapped ER by subperiod id. A subperiod that cannot be calculated with the changes is absent."""


@dataclass(frozen=True)
class ScenarioEngine:
    """Recalculates the subperiods of `calculation`. Each distinct scenario is calculated once."""

    calculation: Calculation
    methodology: Methodology

    def compute_impacts(self, changes: Iterable[Change], subperiods: Subperiods[Any]) -> dict[int, float | None]:
        """Return ER less ER with `changes`, by subperiod id. It is None where either cannot be calculated."""
        reductions = self.run_scenario(changes, subperiods).reductions
        impacts: dict[int, float | None] = dict.fromkeys(subperiods.ids)
        for subperiod_id in subperiods.ids:
            if subperiod_id in reductions and subperiod_id in self.calculation.calculated_subperiods.ids:
                difference = self.calculation.reduction[subperiod_id] - reductions[subperiod_id]
                impacts[subperiod_id] = round(difference, IMPACT_DECIMALS) + 0.0
        return impacts

    def run_scenario(self, changes: Iterable[Change], subperiods: Subperiods[Any]) -> Scenario:
        """Recalculate the monitoring periods of `subperiods` with `changes`.

        Whole periods are recalculated, because a subperiod may borrow its period's samples and trips. Where two changes
        set one value, the one that earns less is applied.
        """
        periods = {subperiod.period for subperiod in subperiods}
        members = self.calculation.subperiods.filter_by(lambda subperiod: subperiod.period in periods)
        distinct_changes = tuple(dict.fromkeys(changes))
        key = (distinct_changes, tuple(members.ids))
        if key not in self.calculation.scenario_cache:
            self.calculation.scenario_cache[key] = self._find_lowest_scenario(distinct_changes, members)
        scenario: Scenario = self.calculation.scenario_cache[key]
        return scenario

    def _find_lowest_scenario(self, changes: Replacement, subperiods: Subperiods[Any]) -> Scenario:
        """Settle each conflict among `changes` in turn, by trying all of its alternatives."""
        independent_changes, conflicts = split_conflicts(changes)

        def calculate_scenario(choices: Sequence[Replacement]) -> Scenario:
            chosen_changes = [change for choice in choices for change in choice]
            return self._calculate_scenario((*independent_changes, *chosen_changes), subperiods)

        choices = [alternatives[0] for alternatives in conflicts]
        lowest = calculate_scenario(choices)
        for index, alternatives in enumerate(conflicts):
            for alternative in alternatives[1:]:
                trial_choices = [*choices[:index], alternative, *choices[index + 1 :]]
                trial = calculate_scenario(trial_choices)
                if sum(trial.reductions.values()) < sum(lowest.reductions.values()):
                    choices, lowest = trial_choices, trial
        return lowest

    def _calculate_scenario(self, changes: Replacement, subperiods: Subperiods[Any]) -> Scenario:
        inputs, calculation = self.calculation.inputs, self.calculation
        forfeits = [change for change in changes if isinstance(change, ForfeitDays)]
        reingests = [change for change in changes if isinstance(change, Reingest)]
        if subperiods and len(forfeits) < len(changes):
            if reingests:
                inputs = changed_inputs.reingest_exports(inputs, self.methodology, reingests)
            inputs = changed_inputs.apply_row_changes(inputs, changes)
            subperiods = changed_inputs.apply_setting_changes(subperiods, inputs.project, inputs.applied_changes)
            calculation = self.methodology.calculate(subperiods, inputs, self.calculation)
        reductions = {}
        for subperiod in subperiods:
            reduction = calculation.reduction.get_value(subperiod.id)
            if reduction is None or not math.isfinite(reduction):
                continue
            if subperiod.id in calculation.calculated_subperiods.ids:
                reductions[subperiod.id] = reduction - self._sum_earnings(forfeits, subperiod, calculation)
        return Scenario(inputs, subperiods, reductions)

    def _sum_earnings(
        self, forfeits: Sequence[ForfeitDays], subperiod: Subperiod[Any], calculation: Calculation
    ) -> float:
        """Return the part of the subperiod's ER that the days of `forfeits` earn.

        The equations have no daily ER, so this is the larger of two allocations: by the number of days, and the
        baseline by the mass weighed on those days, less their share of the emissions.
        """
        reduction = calculation.reduction[subperiod.id]
        if not forfeits or reduction <= 0:
            return 0.0
        days = calculation.subperiods.days.filter(part=subperiod.id)["date"]
        forfeited_days = [day for day in days if any(span.first_day <= day <= span.last_day for span in forfeits)]
        day_share = len(forfeited_days) / len(days)
        dataset = self.methodology.dataset_names[0]
        weighings = calculation.tables[dataset].filter(part=subperiod.id)
        masses_t = weighings[NET_MASS_COLUMNS[dataset]]
        mass_share = day_share
        if masses_t.sum():
            mass_share = float(masses_t.filter(weighings["date"].is_in(forfeited_days)).sum()) / float(masses_t.sum())
        # A scenario that leaves the baseline unchanged reuses it, and has no such step output.
        baseline = find_term((*self.calculation.step_outputs, *calculation.step_outputs), "baseline_tco2e")[
            subperiod.id
        ]
        by_mass = baseline * mass_share - (baseline - reduction) * min(day_share, mass_share)
        return min(max(reduction * day_share, by_mass), reduction)


def split_conflicts(changes: Replacement) -> tuple[list[Change], list[list[Replacement]]]:
    """Return the changes that conflict with no other, and the alternatives of each conflict.

    A conflict is two values for one setting or one cell, or a row that one change replaces and another excludes.
    """
    overrides: dict[object, list[Change]] = defaultdict(list)
    replacements: dict[tuple[str, str], list[ReplaceValues]] = defaultdict(list)
    exclusions: dict[str, list[ExcludeRows]] = defaultdict(list)
    groups: list[list[Replacement]] = []
    for change in changes:
        if isinstance(change, OverrideSetting):
            overrides[change.year, change.key].append(change)
        elif isinstance(change, ReplaceValues):
            replacements[change.dataset, change.column].append(change)
        elif isinstance(change, ExcludeRows):
            exclusions[change.dataset].append(change)
        else:
            groups.append([(change,)])
    for same_setting in overrides.values():
        groups.append([(change,) for change in same_setting])
    for same_column in replacements.values():
        groups.append(_list_value_alternatives(same_column))
    for dataset, same_dataset in exclusions.items():
        replaced = [change for change in changes if isinstance(change, ReplaceValues) and change.dataset == dataset]
        groups.append(_list_exclusion_alternatives(same_dataset, replaced))
    independent_changes: list[Change] = []
    for group in groups:
        if len(group) == 1:
            independent_changes += group[0]
    return independent_changes, [group for group in groups if len(group) > 1]


def _list_value_alternatives(changes: Sequence[ReplaceValues]) -> list[Replacement]:
    """Return the changes of one column with the lowest value of each cell and, if that differs, with the highest."""
    if len({change.file for change in changes}) == len(changes):
        return [tuple(changes)]
    cells = pl.concat(
        pl.DataFrame({"file": change.file, "line": change.lines, "value": change.values}, strict=False).cast(
            {"value": pl.Float64}
        )
        for change in changes
    )
    alternatives: list[Replacement] = []
    for extreme in (pl.col("value").min(), pl.col("value").max()):
        extremes = cells.group_by("file", "line").agg(extreme).sort("file", "line")
        by_file = extremes.group_by("file", maintain_order=True).agg("line", "value")
        alternatives.append(
            tuple(
                dataclasses.replace(changes[0], file=file, lines=tuple(lines), values=tuple(values))
                for file, lines, values in by_file.iter_rows()
            )
        )
    return list(dict.fromkeys(alternatives))


def _list_exclusion_alternatives(
    changes: Sequence[ExcludeRows], replaced: Sequence[ReplaceValues]
) -> list[Replacement]:
    """Return the exclusions of one dataset and, if that differs, the same without the rows in `replaced`."""
    replaced_rows = {(change.file, line) for change in replaced for line in change.lines}
    narrowed = []
    for change in changes:
        lines = tuple(line for line in change.lines if (change.file, line) not in replaced_rows)
        narrowed.append(dataclasses.replace(change, lines=lines))
    return list(dict.fromkeys([tuple(changes), tuple(narrowed)]))
