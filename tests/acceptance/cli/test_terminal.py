"""Output in a terminal, in a pipe, and after an internal error."""

import logging
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest

from kilnledger.pipelines import api, progress
from kilnledger.pipelines.cli import main
from support.plant import create_biomass_plant

PROGRAM = """
from kilnledger.pipelines.cli import console
from kilnledger.pipelines.progress import ProgressMessage
for done in (1, 2):
    console.print_diagnostic(ProgressMessage("Calculating projects", done, 3, "plant"))
console.print_table(("project", "status"), [("blocked", "ok")])
"""
GREEN_OK = "\x1b[32mok"


def run_in_terminal(**env):
    screen, terminal = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "NO_COLOR": "", **env}
    with subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=terminal, stderr=terminal, env=environment):
        os.close(terminal)
        output = b""
        while True:
            try:
                output += os.read(screen, 4096)
            except OSError:
                os.close(screen)
                return output.decode()


def test_terminal_output_has_progress_bar_and_coloured_status():
    output = run_in_terminal()
    assert re.search("Calculating projects.*2/3.*left", output)
    assert GREEN_OK in output
    assert "\nblocked  " in output
    assert "[1/3]" not in output


def test_terminal_output_with_no_color_has_no_colour():
    assert not re.search(r"\x1b\[[0-9;]*3[1-8][0-9;]*m", run_in_terminal(NO_COLOR="1"))


def test_piped_output_is_plain_lines():
    piped = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert piped.stderr == "[1/3] plant\n[2/3] plant\n"
    assert piped.stdout == "project  status\nblocked  ok\n"


def test_run_with_closed_pipe_still_publishes(tmp_path, monkeypatch):
    project = create_biomass_plant(tmp_path).write()
    reading_end, writing_end = os.pipe()
    os.close(reading_end)
    with os.fdopen(writing_end, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        monkeypatch.setattr(sys, "stderr", pipe)
        assert main(["run", str(tmp_path), "--no-reports", "--workers", "1"]) == 0
    assert project.query("select credits from emission_reductions") == [(11_805,)]


@pytest.mark.parametrize("before", [True, False])
def test_verbose_logs_each_step_with_its_time(tmp_path, monkeypatch, capsys, before):
    monkeypatch.setenv(progress.VERBOSE_ENV_VAR, "")
    monkeypatch.setattr(progress.logger, "handlers", [])
    command = ["run", str(create_biomass_plant(tmp_path).write().portfolio), "--no-reports", "--workers", "1"]
    main(["--verbose", *command] if before else [*command, "--verbose"])
    progress.logger.setLevel(logging.NOTSET)
    steps = re.findall(r"(?m)^\d\d:\d\d:\d\d (.+) took \d+\.\d\d s$", capsys.readouterr().err)
    assert steps[-1] == "The command run"


def test_internal_error_prints_path_of_traceback_file(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("KILNLEDGER_DEBUG")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(api, "prune", lambda *_, **__: 1 / 0)
    assert main(["prune", str(tmp_path)]) == 1
    message = capsys.readouterr().err
    assert "Traceback" not in message
    assert "ZeroDivisionError" in message
    assert "in prune" in Path(message.split()[-1]).read_text()
