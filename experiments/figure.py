"""Draw one measure: `python -m experiments.figure measure=rmse x=n file=rmse.pdf`."""

import io
from pathlib import Path

from experiments import cli
from experiments.results import common_arguments, results_of
from pmt._runtime.files import write_atomically
from pmt._runtime.targets import Record
from pmt.exceptions import UserError

_KEYS = ("plot", "x", "panels", "style", "width", "log")


def figure(config: Record) -> None:
    """Write the figure, in the format that the file's suffix names."""
    options = common_arguments(config) | {key: config[key] for key in _KEYS}
    with cli.printed_warnings():
        canvas = results_of(config).figure(config["measure"], **options)
    path, content = Path(config["file"] or f"{config['measure']}.pdf").expanduser(), io.BytesIO()
    try:
        canvas.savefig(content, format=path.suffix[1:], dpi=300)
    except ValueError as error:  # of the format, or of a label's mathematics
        raise UserError(f"Cannot draw {path}: {error}") from error
    write_atomically(path, content.getvalue())
    print(f"The figure is {path}.")


if __name__ == "__main__":
    cli.launch("figure", figure)
