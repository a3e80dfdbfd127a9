"""Finds years that have a flare log or bills but no weighings. No run calculates them, so they are easily missed."""

from kilnledger.pipelines.emissions.interface import IngestResult
from kilnledger.pipelines.emissions.project_inputs import list_default_years
from kilnledger.pipelines.storage.year_to_date_schema import UnweighedYear

ACTIVITY_DATASETS = ("flare", "electricity", "fuel", "charcoal", "trucks", "moisture")


def find_years_without_weighings(inputs: IngestResult) -> list[UnweighedYear]:
    """Return the years, ended or not, with activity but no weighings and no [years.N] table."""
    calendar = inputs.project.calendar
    years_by_dataset = {dataset: inputs.rows.get_years_with_rows(dataset) for dataset in ACTIVITY_DATASETS}
    unweighed = []
    for year in sorted(set(calendar.years) - set(list_default_years(inputs))):
        datasets = [dataset for dataset in ACTIVITY_DATASETS if year in years_by_dataset[dataset]]
        if datasets:
            unweighed.append(
                UnweighedYear(year=year, last_day=str(calendar.get_year_range(year).end), datasets=datasets)
            )
    return unweighed
