"""A panic in a Rust library blocks only the project that caused it."""

import tempfile

import polars as pl
import pytest

from kilnledger.pipelines.errors import LibraryPanicError, convert_panics
from kilnledger.pipelines.orchestration import project_calculation
from support.plant import Plant


def trigger_polars_panic():
    pl.Series([2**31 - 1], dtype=pl.Int32).cast(pl.Date).cast(pl.String)


def test_convert_panics_polars_panic_raises_exception_subclass():
    with pytest.raises(LibraryPanicError), convert_panics():
        trigger_polars_panic()


def test_convert_panics_keyboard_interrupt_propagates():
    with pytest.raises(KeyboardInterrupt), convert_panics():
        raise KeyboardInterrupt


def test_run_with_panic_in_one_project_publishes_the_others(tmp_path, monkeypatch):
    calculate = project_calculation.calculate_project

    def calculate_or_panic(project, files, *arguments, **options):
        if files[0].path.is_relative_to(tmp_path / "projects/faulty"):
            trigger_polars_panic()
        return calculate(project, files, *arguments, **options)

    monkeypatch.setattr(project_calculation, "calculate_project", calculate_or_panic)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("KILNLEDGER_DEBUG", raising=False)
    Plant(tmp_path, "faulty").write()
    plant = Plant(tmp_path)
    plant.run()
    assert plant.query("select project_id from findings where code = 'internal_error'") == [("faulty",)]
    assert plant.query("select distinct project_id from findings where severity = 'block'") == [("faulty",)]
    assert ("plant",) in plant.query("select project_id from projects")
