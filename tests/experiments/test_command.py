"""The pmt command, its help, the documented command lines, and make's choice of Python."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import yaml
from commands import ROOT, SMALL, assert_same, stored

from experiments import command, manual
from pmt._kernels import loops


def pmt(*arguments):
    with mock.patch.object(sys, "argv", ["pmt", *map(str, arguments)]):
        try:
            command.main()
        except SystemExit as stop:
            return stop.code
    return 0


def test_it_runs_the_same_study(tmp_path, baseline, capsys):
    assert pmt("run", *SMALL, "n_jobs=1", f"out={tmp_path}") == 0
    assert f"pmt report out={tmp_path}" in capsys.readouterr().out
    assert_same(stored(tmp_path), baseline)


def test_compile_names_the_folder_that_holds_every_entry(capsys):
    assert pmt("compile") == 0
    folder = Path(capsys.readouterr().out.strip().removesuffix(".").partition(" is in ")[2])
    assert {entry.name for entry in loops.all_entries()} <= {p.stem for p in folder.glob("*.bin")}
    assert pmt("compile", "--help") == 0
    assert pmt("compile", "out=here") == 2


@pytest.mark.parametrize("name", [name for name in manual.COMMANDS if name != "compile"])
def test_help_explains_every_key(name, capsys):
    def keys(file):
        return set(yaml.safe_load((ROOT / "conf" / f"{file}.yaml").read_text())) - {"defaults"}

    expected = keys(manual.COMMANDS[name].config) | {"out"}
    if name == "analyse":
        expected |= {f"data.{key}" for key in keys("data/csv") | keys("data/rhc")} - {"data.name"}
    assert pmt(name, "--help") == 0
    text = capsys.readouterr().out
    assert not [key for key in expected if not re.search(rf"^  {key}\S* +\w", text, re.M)]
    assert f"examples:\n  pmt {name}" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rnu"], "Did you mean 'run'"),
        (["analyse", "a.csv", "--respons", "y"], "Did you mean '--response'"),
        (["analyse", "a.csv", "--response"], "needs a value"),
        (["analyse", "absent.csv", "--response=y"], "Cannot read absent.csv"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, capsys):
    assert pmt(*arguments) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


def test_it_ends_quietly_when_nobody_reads_its_output(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = ["-m", "experiments.run", *SMALL, "reps=1", "n_jobs=1", f"out={tmp_path}"]
    with open(writer, "w") as pipe:
        done = subprocess.run(
            [sys.executable, *arguments], cwd=ROOT, stdout=pipe, stderr=subprocess.PIPE, text=True
        )
    assert done.returncode == 141
    assert "error" not in done.stderr.lower()


@pytest.mark.skipif(not shutil.which("zsh"), reason="needs zsh")
def test_zsh_passes_documented_commands_on_as_typed(tmp_path):
    text = "\n".join(path.read_text() for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
    lines = [example for entry in manual.COMMANDS.values() for example in entry.examples]
    lines += "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).splitlines()
    lines += re.findall(r"`((?:pmt|make|pip|python) [^`\n]*)`", text)
    lines = [line for line in lines if not line.startswith("echo")]  # these have their own test
    assert len(lines) > 30
    for line in lines:
        zsh = ["zsh", "-fc", f"print -rl -- {line}"]
        words = subprocess.check_output(zsh, cwd=tmp_path, text=True).splitlines()
        assert words == shlex.split(line) and "#" not in words  # at a prompt, # is no comment


def make(tmp_path, python):
    arguments = ["--dry-run", "figures", f"VENV={tmp_path}/env", f"PYTHON={python}"]
    return subprocess.run(["make", *arguments], cwd=ROOT, capture_output=True, text=True)


def stand_in(tmp_path, version):
    """Return a program that runs `-c CODE` as if it were another Python."""
    path = tmp_path / f"python3.{version}"
    prelude = f"import sys; sys.version_info = (3, {version}, 0); sys.base_prefix = 'other'"
    path.write_text(f'#!/bin/sh\nexec {sys.executable} -c "{prelude}; $2"\n')
    path.chmod(0o755)
    return path


def test_make_notices_another_python(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    (tmp_path / "env" / "installed").touch()
    assert "pip install" not in make(tmp_path, sys.executable).stdout
    commands = make(tmp_path, stand_in(tmp_path, 12)).stdout
    assert "venv --clear" in commands and "--prefer-binary" in commands


@pytest.mark.parametrize("version", [10, 15])
def test_make_refuses_an_unsupported_python_in_one_line(tmp_path, version):
    result = make(tmp_path, stand_in(tmp_path, version))
    assert result.returncode and result.stderr.count("\n") == 1 and "3.11 to 3.14" in result.stderr
