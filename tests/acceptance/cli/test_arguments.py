"""How the command line parses its arguments."""

import datetime as dt
import re
from importlib.metadata import version

import pytest

from kilnledger.pipelines.cli import main
from kilnledger.pipelines.cli.entry import COMMAND_SECTIONS, root_command


def parse_arguments(command_line):
    name, *arguments = command_line.split()
    root_context = root_command.make_context("kilnledger", [name])
    return root_command.commands[name].make_context(name, arguments, parent=root_context).params


@pytest.mark.parametrize(
    ("command_line", "parameter", "expected"),
    [
        ("run p --year 2015-2017 --year 2021", "years", [2015, 2016, 2017, 2021]),
        ("run p", "years", None),
        ("run p --project a --project b", "projects", ["a", "b"]),
        ("run p", "projects", None),
        ("issue p a 2021 --accept x why --accept y because", "acceptances", (("x", "why"), ("y", "because"))),
        ("issue p a 2021-06-30", "period", dt.date(2021, 6, 30)),
        ("issue p a 2021 --reason=--odd", "reason", "--odd"),
        ("compare p a 2021 --set gwp=AR5 --set x=1.5", "settings", (("gwp", "AR5"), ("x", 1.5))),
        ("verify c.zip a.zip --signers file b.zip", "earlier_packs", ("a.zip", "b.zip")),
        ("sample a.zip --seed -3", "seed", -3),
    ],
)
def test_arguments_with_documented_spelling_are_parsed(command_line, parameter, expected):
    assert parse_arguments(command_line)[parameter] == expected


@pytest.mark.parametrize(
    ("command_line", "parameter"),
    [
        ("run p --year 2021-2015", "--year"),
        ("run p --workers 0", "--workers"),
        ("status p --as-of yesterday", "--as-of"),
        ("compare p a 2021 --set gwp", "--set"),
        ("explain p a 2021-13-01", "YEAR"),
        ("withdraw p a 2021", "--reason"),
        ("issue p a 2021 --accept code --dry-run", "--accept"),
        ("issue p a 2021 --by --dry-run", "--by"),
        ("prune p --out --dry-run", "--out"),
    ],
)
def test_arguments_with_invalid_value_exit_2_and_name_the_parameter(command_line, parameter, capsys):
    assert main(command_line.split()) == 2
    assert parameter in capsys.readouterr().err.partition("Error:")[2]


def test_main_without_command_prints_help_and_exits_2(capsys):
    assert main([]) == 2
    assert "Usage:" in capsys.readouterr().err


def test_help_lists_commands_by_section(capsys):
    assert main(["--help"]) == 0
    assert re.findall(r"(?m)^(\w[\w ]+):$", capsys.readouterr().out) == ["Options", *COMMAND_SECTIONS, "Exit status"]


@pytest.mark.parametrize("name", root_command.commands)
def test_command_help_exits_0(name):
    assert main([name, "-h"]) == 0


def test_version_option_prints_installed_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"kilnledger {version('kilnledger')}\n"
