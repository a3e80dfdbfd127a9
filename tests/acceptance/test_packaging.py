"""An installed kilnledger runs from any directory, with its SQL and templates inside."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from support.airflow import build_environment
from support.documentation import list_console_commands
from support.processes import BIN, ROOT

pytestmark = pytest.mark.system
PACKAGE_DIRECTORIES = ("dags", "pipelines", "reports", "sql", "validation")


def copy_source(source):
    for name in PACKAGE_DIRECTORIES:
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)


def test_install_from_git_url_runs_the_main_job(plant, tmp_path):
    def run(*command, **options):
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout

    source, target = tmp_path / "source", tmp_path / "installed"
    copy_source(source)
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (("init", "-q"), ("add", "."), ("commit", "-qm", "Source")):
        run(*git, *step)
    options = ("--quiet", "--no-deps", "--no-build-isolation", "--target", target)
    run(BIN / "python", "-m", "pip", "install", *options, f"git+{source.as_uri()}")
    assert {path.name.partition("-")[0] for path in target.iterdir()} == {"bin", "kilnledger"}

    def list_package_files(root):
        return {
            p.relative_to(root)
            for name in PACKAGE_DIRECTORIES
            for p in (root / name).rglob("*.*")
            if p.suffix != ".pyc"
        }

    assert list_package_files(target / "kilnledger") == list_package_files(source)
    # -S leaves out the editable install, so that only the wheel's copy can be imported.
    env = {"PYTHONPATH": f"{target}:{sysconfig.get_path('purelib')}"}
    output = run(
        sys.executable, "-S", "-m", "kilnledger.pipelines", "run", plant.write().portfolio, env=env, cwd=tmp_path
    )
    assert "197" in output
    assert (plant.out / "reports/plant/2021/report.pdf").read_bytes().startswith(b"%PDF")


def test_install_with_lowest_allowed_versions_runs_the_tutorial_and_airflow(tmp_path):
    def run(*command, **options):
        return subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, **options)

    source, binaries = tmp_path / "source", tmp_path / "lowest/bin"
    copy_source(source)
    shutil.copytree(ROOT / "docs/example", tmp_path / "docs/example")
    run(BIN / "uv", "venv", "--python", sys.executable, binaries.parent, check=True)
    lowest = ("--resolution", "lowest-direct", "--only-binary", ":all:", "--extra", "airflow")
    install = (BIN / "uv", "pip", "install", "--python", binaries / "python")
    installed = run(*install, *lowest, "-r", source / "pyproject.toml")
    assert installed.returncode == 0, installed.stderr
    installed_versions = dict(re.findall(r"(?m)^ \+ ([\w-]+)==(\S+)", installed.stderr))
    for requirement in map(
        Requirement, tomllib.loads((source / "pyproject.toml").read_text())["project"]["dependencies"]
    ):
        (floor,) = (specifier.version for specifier in requirement.specifier if specifier.operator == ">=")
        assert Version(installed_versions[requirement.name]) == Version(floor), requirement
    run(*install, "--no-deps", source, check=True)
    env = build_environment(tmp_path / "airflow", tmp_path / "mine", PATH=f"{binaries}{os.pathsep}{os.environ['PATH']}")
    printed = ""
    for command, _ in list_console_commands("tutorial"):
        done = run(command, shell=True, env=env)
        printed += done.stdout + done.stderr
    assert "Verified my-plant 2021" in printed
    assert "Warning" not in printed
    assert "leaked" not in printed
    for step in (("db", "migrate"), ("dags", "test", "kilnledger_yearly", "2022-01-01")):
        done = run(binaries / "airflow", *step, env=env)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
