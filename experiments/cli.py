"""Hydra's command line, with one-line errors."""

import io
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from experiments.errors import UserError, unknown
from experiments.plain_text import one_line

_HERE = Path(__file__).resolve().parent
CONF = _HERE / "conf" if (_HERE / "conf").is_dir() else _HERE.parent / "conf"  # wheel or checkout

Config = dict[str, Any]
_TEXT_KEYS = ("out", "data.path", "data.response", "data.exposure", "data.sheet", "data.delimiter",
              "data.decimal")  # fmt: skip
_TEXT_LISTS = ("data.drop", "data.categorical", "data.numeric", "data.na")


def _quoted(text: str) -> str:
    escaped = re.sub(r"(\\*)('|\$\{)", r"\1\1\\\2", text)
    return "'" + re.sub(r"(\\+)$", r"\1\1", escaped) + "'"


def _override(argument: str, sweeping: bool) -> str:
    """Spell an override as Hydra's grammar wants it."""
    key, _, value = argument.partition("=")
    if key in ("setting", "estimator"):  # for Hydra, these would pick one file of the group
        return f"{key}s={value}"
    if key.lstrip("+").startswith(("setting.", "estimator.")):
        return f"++{argument.lstrip('+')}"
    if key in _TEXT_KEYS and not sweeping and value != "null" and value[:1] not in ("'", '"'):
        return f"{key}={_quoted(value)}"
    if key in _TEXT_LISTS and not sweeping and not re.match(r"\[?\s*['\"]|null$", value):
        items = value.removeprefix("[").removesuffix("]").split(",")
        return f"{key}=[{','.join(_quoted(item.strip()) for item in items if item.strip())}]"
    return argument


def config_folders() -> list[Path]:
    """Return the folders that Hydra searches, the user's first."""
    sources = HydraConfig.get().runtime.config_sources
    folders = [Path(source.path).resolve() for source in sources if source.schema == "file"]
    return [*(folder for folder in folders if folder != CONF), CONF]


def _keys(name: str) -> list[str]:
    """Return the keys of one of our primary configs."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        choices = [a for a in sys.argv if a in ("data=csv", "data=rhc") and name == "case_study"]
        config = hydra.compose(name, choices)
    keys: list[str] = []
    for key, value in config.items_ex(resolve=False):
        inner = list(value) if isinstance(value, DictConfig) else []
        keys += [f"{key!s}.{part!s}" for part in inner] or [str(key)]
    return keys


def _explain(error: Exception, name: str) -> Exception:
    text = str(error)
    if match := re.match(r"Could not override '([^']*)'", text):
        return unknown("key", match[1], _keys(name))
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        return unknown(group, option, error.options)
    if isinstance(error, OverrideParseException):
        return UserError(
            f"Cannot read {error.override!r}. Write key=value or key=[a,b], and put a name with "
            "unusual characters in quotes: \"key=['a (b)']\"."
        )
    if text.startswith("Ambiguous value"):
        return UserError(f"{text.splitlines()[0]}: write a list as key=[a,b], or add --multirun.")
    return UserError(text.splitlines()[0] if text else repr(error))


def _refuse(error: UserError) -> NoReturn:
    print("error:", one_line(error).strip(), file=sys.stderr)
    sys.exit(2)


def _call(name: str, task: Callable[[Config], object]) -> None:
    def resolved(config: DictConfig) -> None:
        try:
            task(OmegaConf.to_container(config, resolve=True))  # type: ignore[arg-type]
        except UserError as error:  # Hydra would add a line of its own
            _refuse(error)

    try:
        hydra.main(config_path=str(CONF), config_name=name, version_base="1.3")(resolved)()
    except (HydraException, OmegaConfBaseException) as error:
        raise _explain(error, name) from error


def launch(
    name: str, task: Callable[[Config], object], check: Callable[[Config], object] | None = None
) -> None:
    """Run `task` on the config `name`. A sweep is first passed, whole, through `check`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack a name's letters
    typed = sys.argv[1:]
    sweeping = "-m" in typed or "--multirun" in typed
    overrides = [a for a in typed if "=" in a and not a.startswith("-")]
    options = [a for a in typed if a not in overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # hand errors back, rather than print them
    try:
        with tempfile.TemporaryDirectory() as scratch:
            sys.argv[1:] = [*options, f"hydra.sweep.dir='{scratch}'"]
            sys.argv += [_override(argument, sweeping) for argument in overrides]
            if sweeping and check is not None:
                _call(name, check)
            _call(name, task)
    except UserError as error:
        _refuse(error)
    except KeyboardInterrupt:
        print("\nStopped.", file=sys.stderr)
        sys.exit(130)


def output_folder(config: Config) -> Path:
    """Return the folder that holds results/ and figures/."""
    return Path(str(config["out"] or ".")).expanduser()
