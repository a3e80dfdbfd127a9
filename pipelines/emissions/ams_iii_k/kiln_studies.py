"""Kiln trials: reads a study's directory and evaluates it under its annex."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from kilnledger import sql
from kilnledger.pipelines.config.file_inventory import InputFile
from kilnledger.pipelines.config.models.ams_iii_k import CharcoalSettings, FactorSettings
from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.config.models.field_types import (
    ConfigModel,
    NonNegativeNumber,
    PositiveNumber,
    SourcedNumber,
    require_range,
)
from kilnledger.pipelines.config.project_loader import PROJECT_FILE_NAME, Project
from kilnledger.pipelines.config.toml_document import ConfigError, TomlDocument
from kilnledger.pipelines.emissions.ams_iii_k import annexes
from kilnledger.pipelines.emissions.ams_iii_k.versions import VERSIONS, CharcoalSubperiod, CharcoalSubperiods
from kilnledger.pipelines.emissions.step_outputs import StepOutput
from kilnledger.pipelines.ingest.mapping_validation import validate_mappings
from kilnledger.pipelines.ingest.stage import ingest_study
from kilnledger.pipelines.storage.period_results import serialize_findings
from kilnledger.pipelines.text import quote_value
from kilnledger.validation.finding_model import Finding, derive_status
from kilnledger.validation.replacements import Replacement
from kilnledger.validation.schemas.export_datasets import EXPORT_DATASETS
from kilnledger.validation.schemas.trial_datasets import TRIAL_DATASETS


class StudySettings(ConfigModel):
    """The keys of study.toml."""

    annex: Literal[1, 2, 3]
    balance: Literal["printed", "closed"] | None = None
    runs: NonNegativeNumber | None = None
    families: dict[str, PositiveNumber] = {}
    class_width_cm: Annotated[SourcedNumber, require_range(0, 6, exclusive_min=True)] = SourcedNumber(value=6)
    description: str | None = None
    exports: list[ExportMapping] = []


@dataclass(frozen=True)
class StudyEvaluator:
    """Evaluates a project's kiln trials, caching each result for all its subperiods."""

    files: Sequence[InputFile]
    _results: dict[tuple[str, str, str], dict[str, Any]] = field(default_factory=dict)

    def evaluate_study(self, name: str, role: str, version: str) -> dict[str, Any]:
        """Return the result of the study `name` in `role`, under methodology `version`."""
        if (name, role, version) not in self._results:
            identity: dict[str, Any] = {"name": name, "role": role, "version": version, "annex": None, "balance": None}
            try:
                trial = _evaluate_trial(self.files, name, role, version)
            except ConfigError as error:
                trial = annexes.TrialResult({}, tuple(error.findings))
            status = derive_status(finding.severity for finding in trial.findings)
            texts = sql.load_catalog("ams_iii_k")["interpretations"]
            outcome = {
                "status": status,
                "findings": serialize_findings(trial.findings),
                "readings": {name: texts[name] for name in trial.interpretations},
            }
            factor = None if status == "blocked" else trial.details.get("factor_t_per_t")
            self._results[name, role, version] = {**identity, **trial.details, **outcome, "factor_t_per_t": factor}
        return self._results[name, role, version]

    def collect_step_outputs(self, subperiods: CharcoalSubperiods) -> Iterator[StepOutput]:
        """Yield the findings and interpretations of the studies that each subperiod uses."""
        for subperiod in subperiods.filter_by(lambda subperiod: not subperiod.is_idle):
            used_studies = [
                self.evaluate_study(name, role, subperiod.settings.version)
                for name, role in list_study_uses(subperiod.settings)
            ]
            for study in used_studies:
                yield subperiod.make_detail_table("studies", [study])
                yield from map(subperiod.cite_interpretation, study["readings"])
                yield from (_report_study_finding(subperiod, study, finding) for finding in study["findings"])
            if len({study["balance"] for study in used_studies if study["annex"] == 2}) > 1:
                message = "The project's Annex II studies choose different balances. Give them the same `balance`."
                yield subperiod.make_finding(
                    "block", "study_balances_differ", message, f"studies/{used_studies[-1]['name']}/study.toml"
                )


def _report_study_finding(subperiod: CharcoalSubperiod, study: dict[str, Any], finding: dict[str, Any]) -> StepOutput:
    """Return a finding of `study` for `subperiod`. Its value is the factor, so a resolution lapses if that moves."""
    replacement: Replacement = ()
    if finding["code"] == "study_closed_balance":
        replacement = _use_printed_balance(subperiod, study)
    elif finding["severity"] == "review" and finding["code"] != "study_runs_undeclared":
        # Nothing bounds a factor whose trial is suspect.
        replacement = subperiod.forfeit_all_days()
    context = {**finding["context"], "role": study["role"]}
    if study["factor_t_per_t"] is not None:
        context["value"] = float(f"{study['factor_t_per_t']:.6g}")
    return subperiod.make_finding(
        finding["severity"],
        finding["code"],
        finding["message"],
        finding["file"],
        finding["line"],
        context=context,
        replacement=replacement,
    )


def _use_printed_balance(subperiod: CharcoalSubperiod, study: dict[str, Any]) -> Replacement:
    """Return the replacement that takes the factor of `study` from the approved text's mass balance."""
    printed_t_per_t = study.get("printed_t_per_t")
    if printed_t_per_t is None or not 0 <= printed_t_per_t <= 0.5 or subperiod.settings.kilns.designs:
        return subperiod.forfeit_all_days()
    return (
        *subperiod.override_setting(f"{study['role']}.study", None),
        *subperiod.override_setting(f"{study['role']}.methane_t_per_t", printed_t_per_t),
    )


def evaluate_study_uses(project: Project, files: Sequence[InputFile], name: str) -> list[dict[str, Any]]:
    """Evaluate the study `name` once for each role and version in use. An unused study is evaluated as a baseline."""
    all_settings = [
        settings
        for settings in (project.base_settings, *project.settings_by_year.values())
        if isinstance(settings, CharcoalSettings)
    ]
    uses: list[tuple[str, str]] = []
    for settings in all_settings:
        uses += [(role, settings.version) for study, role in list_study_uses(settings) if study == name]
    studies = StudyEvaluator(files)
    return [
        studies.evaluate_study(name, *use)
        for use in dict.fromkeys(uses or [("baseline", project.base_settings.version)])
    ]


def list_study_uses(settings: CharcoalSettings) -> list[tuple[str, str]]:
    """Return the name and role of each study that `settings` uses."""
    kilns: tuple[FactorSettings, ...] = ()
    if not VERSIONS[settings.version].meters_methane:
        kilns = (settings.kilns, *settings.kilns.designs.values())
    roles = ((settings.baseline, "baseline"), *((factor, "kilns") for factor in kilns))
    return list(dict.fromkeys((factor.study, role) for factor, role in roles if factor.study))


def _evaluate_trial(files: Sequence[InputFile], name: str, role: str, version: str) -> annexes.TrialResult:
    root = f"studies/{name}/"
    # A directory is in the inventory only if it has a problem, such as a symlink out of the portfolio.
    settings_file = next(
        (file for file in files if file.name in (f"{root}study.toml", f"studies/{name}", "studies/")), None
    )
    if settings_file is None or settings_file.problem:
        if settings_file:
            explanation = f"{settings_file.name} {settings_file.problem}"
        else:
            explanation = f"{root}study.toml does not exist. Add it, or correct the name."
        message = f"project.toml names the study {quote_value(name)}, but {explanation}"
        raise ConfigError([Finding("block", "study_missing", message, PROJECT_FILE_NAME)])
    document = TomlDocument.from_file(settings_file.path, settings_file.name)
    settings = document.validate_model(StudySettings, document.data)
    details = {
        "annex": settings.annex,
        "balance": settings.balance,
        "description": settings.description,
        "sha256": settings_file.sha256,
    }
    datasets = TRIAL_DATASETS[settings.annex] | {"corrections": EXPORT_DATASETS["corrections"]}
    problems = validate_mappings(document, settings.exports, datasets)
    if settings.annex not in VERSIONS[version].annexes:
        problem = f"is {settings.annex}, but version {version} has Annex I only. Use an Annex I study."
        problems.append(document.build_finding(["annex"], problem, "study_annex_unavailable"))
    if settings.annex == 2 and not settings.balance:
        problems.append(document.build_finding(["balance"], 'is missing. Choose "printed" or "closed".'))
    if problems:
        return annexes.TrialResult(details, tuple(problems))
    rows = ingest_study(root, [file for file in files if file is not settings_file], datasets, settings.exports)
    tables = {name: frame.drop("year") for name, frame in rows.tables.items()}
    data = {name: frame.sort("source_file", "source_line").to_dicts() for name, frame in tables.items() if frame.height}
    ingested = annexes.TrialResult(
        {**details, "files": [report.to_record() for report in rows.file_reports], "data": data}, tuple(rows.findings)
    )
    if ingested.is_blocked:
        return ingested
    if settings.annex == 1:
        return ingested.merge_with(
            annexes.evaluate_regression_trial(settings_file.name, tables, is_project_factor=role == "kilns")
        )
    design = annexes.TrialDesign(
        balance=settings.balance if settings.annex == 2 else None,
        production={family: tonnes.value for family, tonnes in settings.families.items()},
        declared_runs=settings.runs.value if settings.runs else None,
        class_width_cm=settings.class_width_cm.value,
        leak_factor=VERSIONS[version].helium_leak_factor,
        is_project_factor=role == "kilns",
    )
    return ingested.merge_with(annexes.evaluate_run_trial(settings_file.name, tables, design))
