"""What `--help` says. The words are in manual.yaml."""

import textwrap
from dataclasses import dataclass, field
from pathlib import Path

import yaml

_WIDTH, _KEY_WIDTH = 96, 26


@dataclass(frozen=True)
class Command:
    """One command: its module in this package, its file in conf/, and its help."""

    module: str
    purpose: str
    examples: list[str]
    config: str = ""  # none, if it takes no keys
    usage: str = ""
    keys: dict[str, str] = field(default_factory=dict)


_TEXT = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text(encoding="utf-8"))
COMMANDS = {name: Command(**fields) for name, fields in _TEXT["commands"].items()}


def keys(command: str) -> list[str]:
    """Return the keys that a command takes."""
    return [key for key in COMMANDS[command].keys if not key.startswith("-")]


def unknown_keys(command: str, overrides: list[str]) -> list[str]:
    """Return the keys of those overrides that are none of the command's, nor Hydra's own."""
    known = [key.partition(".NAME")[0] for key in keys(command)]
    groups = [key for key in known if not any(other.startswith(f"{key}.") for other in known)]
    inner = (*(f"{key}." for key in groups), "hydra.", "hydra/")
    typed = [override.partition("=")[0].lstrip("+~") for override in overrides]
    return [key for key in typed if key not in known and not key.startswith(inner)]


def _entry(name: str, text: str) -> str:
    first = f"  {name}".ljust(_KEY_WIDTH - 2) + "  "
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=" " * _KEY_WIDTH)


def overview() -> str:
    """Return the help of `pmt` itself."""
    lines = ["usage: pmt COMMAND [key=value ...]", "", "commands:"]
    lines += [_entry(name, command.purpose) for name, command in COMMANDS.items()]
    return "\n".join([*lines, "", "`pmt COMMAND --help` explains its keys, with examples."])


def describe(name: str) -> str:
    """Return the help of one command."""
    command = COMMANDS[name]
    if not command.config:
        return f"{command.purpose}\n\nusage: pmt {name}"
    lines = [command.purpose, "", f"usage: pmt {name} {command.usage}"]
    lines += [f"   or: python -m experiments.{command.module} [key=value ...]", "", "keys:"]
    lines += [_entry(key, text) for key, text in command.keys.items()]
    lines += ["", "examples:", *(f"  {example}" for example in command.examples)]
    return "\n".join([*lines, "", _TEXT["footer"]])
