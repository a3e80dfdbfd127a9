import pytest

from kilnledger.pipelines import api
from kilnledger.pipelines.audit import isolation
from support.packs import disable_query_cache
from support.plant import create_biomass_plant


@pytest.fixture(scope="package")
def boiler_pack(tmp_path_factory):
    """The cheapest pack to recompute: one weighing, and 11,805 credits."""
    project = create_biomass_plant(tmp_path_factory.mktemp("boiler")).write()
    return api.issue(project.portfolio, project.name, 2021).pack


@pytest.fixture
def in_this_process(monkeypatch):
    """Runs the isolated jobs here, which saves loading the libraries again."""

    def run(job, *arguments):
        with disable_query_cache():
            return job(*arguments)

    monkeypatch.setattr(isolation, "run_pack_job", run)
