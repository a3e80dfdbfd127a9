import os

import pytest
from hypothesis import HealthCheck, settings

from kilnledger.pipelines import workers
from kilnledger.validation import gx_runner
from support.plant import Plant
from support.processes import run_cli
from support.query_cache import memoize_query
from support.validation_cache import memoize_passing_runs

# A crash must fail its test, not turn into an `internal_error` finding.
os.environ["KILNLEDGER_DEBUG"] = "1"
workers.configure_process()
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def memoized_queries():
    from kilnledger.pipelines.emissions import queries  # noqa: PLC0415

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(queries, "fetch_frame", memoize_query(queries.fetch_frame))
        patched.setattr(gx_runner, "run_expectations", memoize_passing_runs(gx_runner.run_expectations))
        yield queries


@pytest.fixture
def uncached_queries(memoized_queries, monkeypatch):
    """Bypass the query and validation caches, for a test of determinism."""
    monkeypatch.setattr(memoized_queries, "fetch_frame", memoized_queries.fetch_frame.__wrapped__)
    monkeypatch.setattr(gx_runner, "run_expectations", gx_runner.run_expectations.__wrapped__)


@pytest.fixture
def plant(tmp_path):
    return Plant(tmp_path / "portfolio")


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo portfolio, after its first run. A test that changes it must copy it first."""
    directory = tmp_path_factory.mktemp("demo")
    status, output = run_cli("demo", directory)
    assert (status, output.split()[-1]) == (0, str(directory / "output/reports/index.html"))
    (directory.parent / "demo-output.txt").write_text(output)
    return directory
