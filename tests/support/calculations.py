"""A test project's figures without the rest of the pipeline. The tests share one cache, so a file is read once."""

import atexit
import shutil
import tempfile
from functools import cache, cached_property
from pathlib import Path

from kilnledger.pipelines.config.file_inventory import list_input_files
from kilnledger.pipelines.config.project_loader import load_project
from kilnledger.pipelines.credits.credit_allocation import allocate_credits
from kilnledger.pipelines.emissions import project_inputs
from kilnledger.pipelines.emissions.ams_iii_k import avoidable_losses
from kilnledger.pipelines.emissions.methodologies import METHODOLOGIES
from kilnledger.pipelines.emissions.scenarios import ScenarioEngine
from kilnledger.pipelines.emissions.step_outputs import (
    AppliedInterpretation,
    DetailTable,
    SubperiodAnomaly,
    Term,
    collect_findings,
)
from kilnledger.pipelines.emissions.subperiods import Subperiods, split_into_subperiods
from kilnledger.pipelines.orchestration import project_calculation
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.validate.operator_statements import statement_detection
from support.plant import Year


@cache
def _get_object_store():
    directory = tempfile.mkdtemp(prefix="kilnledger-tests-")
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    return ObjectStore(Path(directory)).ensure_initialized()


def _load_inputs(project):
    files = list_input_files(project.write().directory)
    return load_project(project.name, files), files


class Figures:
    """One part's figures as attributes, from the equations alone. No check has judged them."""

    def __init__(self, part, calculation):
        self.part, self.calculation = part, calculation
        terms = (note for note in calculation.step_outputs if isinstance(note, Term) and part.id in note)
        self.values = {term.values[part.id].name: term[part.id] for term in terms}
        found = [one.finding for one in collect_findings(calculation.step_outputs) if one.subperiod_id == part.id]
        self.blocks = {finding.code: finding.message for finding in found if finding.severity == "block"}

    def __getattr__(self, name):
        assert not self.blocks, self.blocks
        return self.values[name]

    @property
    def hours(self):
        """For each flare: on, off, in a gap and down."""
        flares = self.calculation.result.gas.flares.filter(part=self.part.id)
        return flares.select("on_h", "off_h", "gap_h", "downtime_h").rows()

    @property
    def interpretations(self):
        return {
            note.interpretation for note in self._filter_outputs(self.calculation.step_outputs, AppliedInterpretation)
        }

    @property
    def what_if(self):
        engine = ScenarioEngine(self.calculation, METHODOLOGIES["AMS-III.K"])
        return avoidable_losses.calculate_losses(self.calculation, engine)[self.part.id]

    def list_statement_impacts(self, kind):
        """Return the impact of each statement of this kind."""
        rows = (row for note in self._filter_outputs(self._statements, DetailTable) for row in note.rows)
        return [row["tco2e"] for row in rows if row["kind"] == kind]

    @property
    def anomaly_impacts(self):
        """By code, the impact of each anomalous statement's replacement."""
        engine = ScenarioEngine(self.calculation, METHODOLOGIES[self.part.settings.methodology])
        outputs = self._filter_outputs(self._statements, SubperiodAnomaly)
        return {
            output.anomaly.code: engine.compute_impacts(output.anomaly.replacement, self.calculation.subperiods)[
                self.part.id
            ]
            for output in outputs
        }

    @cached_property
    def _statements(self):
        assert not self.blocks, self.blocks
        return list(
            statement_detection.evaluate_statements(self.calculation, METHODOLOGIES[self.part.settings.methodology])
        )

    def _filter_outputs(self, notes, kind):
        return [note for note in notes if isinstance(note, kind) and note.subperiod_id == self.part.id]


def calculate_subperiod_figures(project):
    inputs = project_inputs.ingest_project(*_load_inputs(project), _get_object_store())
    parts = Subperiods.from_members(
        split_into_subperiods(
            inputs.project, project_inputs.list_default_years(inputs), inputs.project.calendar.get_today(), None
        )
    )
    calculation = METHODOLOGIES[inputs.project.base_settings.methodology].calculate(parts, inputs)
    return [Figures(part, calculation) for part in parts]


def calculate_figures(project):
    (only,) = calculate_subperiod_figures(project)
    return only


def validate_years(project):
    """The years with their findings and credits, as `Project.years` gives them."""
    calculated = project_calculation.calculate_project(*_load_inputs(project), _get_object_store())
    records = [_get_object_store().get_json(project.name, names[0]) for names in calculated["years"].values()]
    return {record["year"]: Year(record) for record in allocate_credits(records, _get_object_store()).years}


def validate_year(project):
    (only,) = validate_years(project).values()
    return only
