"""What a new process loads. Each test runs one, since this process has loaded everything."""

import subprocess
import sys

import pytest

CONFIGURE = "from kilnledger.pipelines import workers; workers.configure_process()"
IMPORT_STAGES = "import kilnledger.pipelines.orchestration.project_calculation"


def print_in_new_process(*statements, expression):
    code = "\n".join(["import sys, pathlib, time", *statements, f"print({expression})"])
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()


def test_calculation_in_own_process_loads_no_unused_package():
    loaded = "sorted({'pandas', 'hypothesis', 'great_expectations'} & sys.modules.keys())"
    assert print_in_new_process(CONFIGURE, IMPORT_STAGES, expression=loaded) == "[]"


def test_host_program_keeps_pandas_api_of_pandera():
    assert (
        print_in_new_process(IMPORT_STAGES, expression="hasattr(sys.modules['pandera'], 'DataFrameSchema')") == "True"
    )


DEFER_SAX = """
from kilnledger.validation.library_imports import defer_modules
with defer_modules("xml.sax"):
    from xml import sax
"""


def test_deferred_module_loads_on_first_use():
    is_loaded = "'xml.sax.handler' in sys.modules"
    expression = f"{is_loaded}, sax.ContentHandler.__name__, {is_loaded}"
    assert print_in_new_process(DEFER_SAX, expression=expression) == "False ContentHandler True"


def test_later_import_of_deferred_package_loads_each_submodule_once():
    later_import = "from xml.sax.handler import ContentHandler"
    assert print_in_new_process(DEFER_SAX, later_import, expression="sax.ContentHandler is ContentHandler") == "True"


@pytest.mark.skipif(sys.platform != "linux", reason="Reads the thread names from /proc")
@pytest.mark.parametrize(
    ("statement", "expected"), [("pass", "False"), ("polars.thread_pool_size(); time.sleep(0.5)", "True")]
)
def test_preloading_for_forked_tasks_starts_no_thread_pool(statement, expected):
    preload = "from kilnledger.pipelines.cli import task_preloading; task_preloading.preload_tasks()"
    has_pool = "any(path.read_text() == 'polars-0\\n' for path in pathlib.Path('/proc/self/task').glob('*/comm'))"
    assert print_in_new_process(CONFIGURE, preload, "import polars", statement, expression=has_pool) == expected
