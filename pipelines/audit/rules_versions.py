"""The version of the calculation rules, and the releases that had earlier versions.

It is independent of the storage format and of the build: rewording or a newer library does not change it.
"""

RULES = 4
"""Increment this in any release that can change a figure or raise a new review finding, and list the previous release
below.
"""

FIRST_RULES_WITH_WITHHOLDING = 4

_EARLIER_RELEASES = {1: ("0.1.0", "acffd19"), 2: ("0.2.0", "f460d8c"), 3: ("0.3.0", "1723ae4")}
"""The release and its commit, by rules version."""


def describe_release(rules_version: int) -> str:
    """Return the name of the release that had `rules_version`."""
    if rules_version not in _EARLIER_RELEASES:
        return "a later release"
    return f"release {_EARLIER_RELEASES[rules_version][0]}"


def get_changelog_hint(rules_version: int) -> str:
    """Return a sentence that says where the corrections since `rules_version` are listed."""
    if rules_version in _EARLIER_RELEASES:
        return f"CHANGELOG.md lists each correction since {_EARLIER_RELEASES[rules_version][0]} that can move a figure."
    return "That release's CHANGELOG.md lists each correction that can move a figure."


def get_install_instructions(rules_version: int) -> str:
    """Return the instructions for installing the release that had `rules_version`."""
    if rules_version not in _EARLIER_RELEASES:
        return "To check the pack by the rules that wrote it, upgrade kilnledger."
    version, commit = _EARLIER_RELEASES[rules_version]
    return (
        f"To install release {version}, which wrote it and needs Python 3.11, run `git checkout {commit}` in a clone "
        "of kilnledger, then `uv venv --python 3.11 verifier` and `uv pip install --python verifier -c "
        "requirements.txt .`. Its command is verifier/bin/kilnledger."
    )
