"""Hydra's command line, with one-line errors."""

import argparse
import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn, cast

import hydra
from hydra._internal.config_repository import ConfigRepository
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from experiments import manual
from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.reporting.plain_text import one_line

_HERE = Path(__file__).resolve().parent
_IN_WHEEL = (_HERE / "conf" / "common.yaml").exists()
CONF = _HERE / "conf" if _IN_WHEEL else _HERE.parent / "conf"

Task = Callable[[Record], object]
_INTERRUPTED = 130  # a shell's exit status after Ctrl-C
_BROKEN_PIPE = 141  # and after SIGPIPE
# These keys take any text, which Hydra's grammar would refuse or read as a number.
_TEXT_KEYS = (
    "out",
    "file",
    "archive",
    "frame.path",
    "rhc",
    "data.path",
    "data.response",
    "data.exposure",
    "data.groups",
    "data.time",
    "data.weights",
    "data.frequency",
    "data.formula",
    "data.sheet",
    "data.delimiter",
    "data.decimal",
)
# Any key may be added under these.
_OPEN_MAPPINGS = tuple(
    f"{key}."
    for key in (
        "setting",
        "estimator",
        "grid",
        "tuning",
        "mcse",
        "extra",
        "where",
        "labels",
        "frame.columns",
    )
)
_TEXT_LISTS = ("data.drop", "data.categorical", "data.numeric", "data.na", "data.not_na")


def _tell_keys_from_folders() -> None:
    """Hydra takes `out=x` for the choice of a file if a --config-dir has a folder named out.

    This is done on import, since a launcher's job composes its config again in another process.
    """
    keys = {key.partition(".")[0] for command in manual.COMMANDS for key in manual.keys(command)}
    keys -= {folder.name for folder in CONF.iterdir() if folder.is_dir()}
    group_exists = ConfigRepository.group_exists

    def is_group_and_no_key(repository: ConfigRepository, config_path: str) -> bool:
        return config_path not in keys and group_exists(repository, config_path)

    ConfigRepository.group_exists = is_group_and_no_key  # type: ignore[method-assign,assignment]


_tell_keys_from_folders()


def _quoted(text: str) -> str:
    escaped = re.sub(r"(\\*)('|\$\{)", r"\1\1\\\2", text)
    return "'" + re.sub(r"(\\+)$", r"\1\1", escaped) + "'"


def _override(argument: str, sweeping: bool) -> str:
    """Spell an override as Hydra's grammar wants it."""
    key, _, value = argument.partition("=")
    if key in ("setting", "estimator"):  # for Hydra, these would pick one file of the group
        return f"{key}s={value}"
    if key.startswith("labels.") and value[:1] not in ("'", '"', "{"):
        return f"++{key}={_quoted(value)}"
    if key.lstrip("+").startswith(_OPEN_MAPPINGS):
        return f"++{argument.lstrip('+')}"
    if key in _TEXT_KEYS and not sweeping and value != "null" and value[:1] not in ("'", '"'):
        return f"{key}={_quoted(value)}"
    if key in _TEXT_LISTS and not sweeping and not re.match(r"\[?\s*['\"]|null$", value):
        items = value.removeprefix("[").removesuffix("]").split(",")
        return f"{key}=[{','.join(_quoted(item.strip()) for item in items if item.strip())}]"
    return argument


def command_line(command: str, *arguments: str) -> str:
    """Spell a command for the user, in the form that they used for this one."""
    if Path(sys.argv[0]).suffix == ".py":
        return shlex.join(["python", "-m", f"experiments.{command}", *arguments])
    return shlex.join(["pmt", command, *arguments])


def config_folders() -> list[Path]:
    """Return the folders that Hydra searches, the user's first."""
    sources = HydraConfig.get().runtime.config_sources
    folders = [Path(source.path).resolve() for source in sources if source.schema == "file"]
    return [*(folder for folder in folders if folder != CONF), CONF]


def config_name() -> str:
    """Return the name of the config file that Hydra began with."""
    return str(HydraConfig.get().job.config_name)


def typed_keys() -> list[str]:
    """Return the keys that the command line overrides."""
    return [text.partition("=")[0].lstrip("+~") for text in HydraConfig.get().overrides.task]


def is_launched() -> bool:
    """Tell whether one of Hydra's launchers has sent this job elsewhere, as submitit does."""
    hydra_config = HydraConfig.get()
    is_sweep = hydra_config.mode == RunMode.MULTIRUN
    return is_sweep and not hydra_config.launcher["_target_"].endswith(".BasicLauncher")


def output_folder(config: Record) -> Path:
    """Return the folder that holds results/ and figures/."""
    return Path(str(config["out"] or ".")).expanduser()


@contextlib.contextmanager
def printed_warnings() -> Iterator[None]:
    """Show each warning as a line of the command's output."""
    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = lambda message, *_: print(f"warning: {message}")  # type: ignore[assignment]
        yield


def _swept_constants(overrides: list[str]) -> list[str]:
    """Make each estimator's argument that a sweep varies a factor, so that its report shows all."""
    swept = (
        o for o in OverridesParser.create().parse_overrides(overrides) if o.is_sweep_override()
    )
    found = (re.fullmatch(r"estimator\.([^.]+\.[^._][^.]*)", o.key_or_group) for o in swept)
    return [f"++tuning.{key[1]}=[${{{key[0]}}}]" for key in found if key]


def _check_grammar(overrides: list[str], sweeping: bool) -> None:
    parser = OverridesParser.create()
    for text in overrides:
        try:
            is_sweep = parser.parse_overrides([text])[0].is_sweep_override()
        except OverrideParseException as error:
            raise UserError(
                f"Cannot read {text!r}. Write key=value or 'key=[a,b]', and put a name with "
                "unusual characters in quotes: \"key=['a (b)']\"."
            ) from error
        if is_sweep and not sweeping:
            raise UserError(f"{text} is ambiguous: write a list as 'key=[a,b]', or add --multirun.")


def _explain(error: Exception, command: str, overrides: list[str]) -> UserError:
    """Put one of Hydra's errors in one line."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        return unknown(group, option, error.options)
    if mistyped := manual.unknown_keys(command, overrides):
        return unknown("key", mistyped[0], manual.keys(command))
    return UserError(str(error).partition("\n")[0] or repr(error))


def _refuse(error: UserError) -> NoReturn:
    print("error:", one_line(error).strip(), file=sys.stderr)
    sys.exit(2)


def _end_unread() -> NoReturn:
    """End quietly: the output's reader has gone, as `head` does."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(_BROKEN_PIPE)


@contextlib.contextmanager
def _lenient_argparse() -> Iterator[None]:
    """Hydra 1.3 gives argparse a help text that is no string, which Python 3.14 refuses."""
    original = argparse.ArgumentParser.add_argument

    def add_argument(
        parser: argparse.ArgumentParser, *names: str, **options: object
    ) -> argparse.Action:
        if not isinstance(options.get("help", ""), str | None):
            options["help"] = "Install or uninstall shell completion"
        return original(parser, *names, **options)  # type: ignore[arg-type]

    argparse.ArgumentParser.add_argument = add_argument  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        del argparse.ArgumentParser.add_argument  # it is inherited


def _refuse_additions(command: str, config: DictConfig) -> None:
    """Hydra lets `+key=value` add anything. Nothing would read it, unless a `${key}` does."""
    text = OmegaConf.to_yaml(config)
    for key in manual.unknown_keys(command, list(HydraConfig.get().overrides.task)):
        is_added = any(
            o.startswith((f"+{key}=", f"++{key}=")) for o in HydraConfig.get().overrides.task
        )
        if is_added and key.partition(".")[0] in config and f"${{{key}" not in text:
            raise unknown("key", key, manual.keys(command))


def _call(command: str, task: Task) -> None:
    config_name = manual.COMMANDS[command].config

    def resolved(config: DictConfig) -> None:
        try:
            _refuse_additions(command, config)
            task(cast(Record, OmegaConf.to_container(config, resolve=True)))
            print(end="", flush=True)  # or a closed pipe would show only at exit
        except UserError as error:  # Hydra would add a line of its own to either
            _refuse(error)
        except BrokenPipeError:
            _end_unread()

    with _lenient_argparse():
        hydra.main(config_path=str(CONF), config_name=config_name, version_base="1.3")(resolved)()


def _check_sweep(command: str, check: Task, options: list[str], overrides: list[str]) -> Path:
    """Pass every config of a sweep through `check`, here and now.

    Return a folder under `out` for the sweep's files, since a launcher's machines must reach them.
    """
    launcher = [
        o for o in overrides if o.lstrip("+").startswith(("hydra/launcher", "hydra.launcher"))
    ]
    folders: list[Path] = []

    def checked(config: Record) -> None:
        folders.append(output_folder(config))
        check(config)

    sys.argv[1:] = [*options, *(o for o in overrides if o not in launcher), "hydra/launcher=basic"]
    _call(command, checked)
    return (folders[0] / "logs" / f"sweep-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}").resolve()


def launch(command: str, task: Task, check: Task = lambda config: None) -> None:
    """Run `task` on the command's config. A sweep is first passed, whole, through `check`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack a name's letters
    typed = sys.argv[1:]
    if "--help" in typed or "-h" in typed:
        return print(manual.describe(command))
    sweeping = "-m" in typed or "--multirun" in typed
    options = [a for a in typed if "=" not in a or a.startswith("-")]
    overrides = [_override(a, sweeping) for a in typed if a not in options]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # hand errors back, rather than print them
    try:
        _check_grammar(overrides, sweeping)
        overrides += _swept_constants(overrides) if command == "run" else []
        with tempfile.TemporaryDirectory() as scratch:
            folder = f"hydra.sweep.dir={_quoted(scratch)}"
            if sweeping:
                shared = _check_sweep(command, check, [*options, folder], overrides)
                folder = f"hydra.sweep.dir={_quoted(str(shared))}"
            sys.argv[1:] = [*options, folder, *overrides]
            _call(command, task)
    except (HydraException, OmegaConfBaseException) as error:
        _refuse(_explain(error, command, overrides))
    except UserError as error:
        _refuse(error)
    except BrokenPipeError:
        _end_unread()
    except KeyboardInterrupt:
        print("\nStopped.", file=sys.stderr)
        sys.exit(_INTERRUPTED)
