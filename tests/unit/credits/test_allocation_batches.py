"""The credits of a large portfolio are allocated a few projects at a time."""

import json

from kilnledger.pipelines import api
from kilnledger.pipelines.credits import credit_allocation
from support.issuing import create_monthly_biomass_plant
from support.plant import create_biomass_plant, query_warehouse


def test_allocation_with_any_batch_size_gives_same_results(tmp_path, monkeypatch):
    for project in (
        create_monthly_biomass_plant(tmp_path, "a"),
        create_biomass_plant(tmp_path, "b"),
        create_monthly_biomass_plant(tmp_path, "c"),
    ):
        project.write()
    results = []
    for size in (100, 1):
        monkeypatch.setattr(credit_allocation, "ALLOCATION_BATCH_SIZE", size)
        out = tmp_path / f"output-{size}"
        api.run(tmp_path, out=out, reports=False)
        checks = json.loads((out / "store/validation.json").read_bytes())["checks"]
        records = [api.result(tmp_path, name, 2021, out=out) for name in "abc"]
        results.append((records, sorted(checks, key=lambda check: check["code"])))
    assert results[0] == results[1]
    reviewed_projects = query_warehouse(
        out, "select distinct project_id from findings where severity = 'review' order by 1"
    )
    assert reviewed_projects == [("a",), ("c",)]
