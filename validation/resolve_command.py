"""The `kilnledger resolve` command that closes a finding, as text to paste into a shell."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any


def list_resolve_commands(
    finding: Mapping[str, Any], project_id: str, portfolio: str = ".", options: Sequence[str] = ()
) -> list[str]:
    """Return the commands that can close `finding`: `--confirm` and, if its data can be excluded, `--exclude`.

    The list is empty unless `finding` is an open review. One that follows another is closed with its cause.
    """
    finding_id = finding.get("follows") or finding.get("finding_id")
    if finding["severity"] != "review" or finding.get("resolution") or not finding_id:
        return []
    actions = ["--confirm"]
    if finding.get("can_exclude"):
        actions.append("--exclude")
    arguments, commands = [portfolio, project_id, finding_id], []
    for action in actions:
        all_options = [action, "--reason", "REASON", "--by", "NAME", *options]
        words = [*arguments, *all_options]
        if any(argument.startswith("-") for argument in arguments):
            words = [*all_options, "--", *arguments]
        commands.append(shlex.join(["kilnledger", "resolve", *words]))
    return commands
