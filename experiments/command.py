"""The `pmt` command, which stands for `python -m experiments.*`."""

import runpy
import sys

import pmt
from experiments import manual
from pmt._runtime.errors import unknown
from pmt.exceptions import UserError

_HYDRA_VALUED = ("--config-dir", "--config-name", "--config-path", "--cfg", "--package", "--info")


def _analyse_overrides(typed: list[str]) -> list[str]:
    """Turn `FILE --response COLUMN` into `data=csv data.path=FILE data.response=COLUMN`."""
    options = {key.removeprefix("data."): key for key in manual.keys("analyse")}
    overrides, remaining = [], iter(typed)
    for argument in remaining:
        name, equals, value = argument.partition("=")
        option = name.removeprefix("--").replace("-", "_")
        if name.startswith("--") and option in options:
            if not equals and (value := next(remaining, "--")).startswith("--"):
                raise UserError(f"{name} needs a value.")
            overrides.append(f"{options[option]}={value}")
        elif argument in _HYDRA_VALUED:
            overrides += [argument, next(remaining, "")]
        elif name.startswith("--") and name not in ("--help", "--hydra-help", *_HYDRA_VALUED):
            raise unknown("option", name, [f"--{key}".replace("_", "-") for key in options])
        elif argument.startswith("-") or (equals and "/" not in name):
            overrides.append(argument)
        elif any(override.startswith("data.path=") for override in overrides):
            raise UserError(f"{argument!r} would be a second file. Quote a name that has spaces.")
        else:
            overrides.append(f"data.path={argument}")
    names_data = any(override.startswith("data=") for override in overrides)
    return overrides if names_data else ["data=csv", *overrides]


def main() -> None:
    """Run the command that the first argument names."""
    name, *arguments = sys.argv[1:] or ["--help"]
    if name in ("--help", "-h", "help"):
        return print(manual.overview())
    if name == "--version":
        return print(f"pmt {pmt.__version__}")
    name = "analyse" if name == "case_study" else name
    try:
        if name not in manual.COMMANDS:
            raise unknown("command", name, manual.COMMANDS)
        if {"--help", "-h"} & {*arguments}:
            return print(manual.describe(name))
        sys.argv[:] = ["pmt", *(_analyse_overrides(arguments) if name == "analyse" else arguments)]
    except UserError as error:
        print("error:", error, file=sys.stderr)
        sys.exit(2)
    runpy.run_module(f"experiments.{manual.COMMANDS[name].module}", run_name="__main__")
