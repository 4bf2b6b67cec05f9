"""One stored replication again: `python -m experiments.replay setting=AMR n=50 ... rep=3`."""

from experiments import cli
from pmt.runtime.targets import Record
from pmt.simulation import replays
from pmt.simulation.define.entries import make_importable


def replay(config: Record) -> None:
    """Write the sample, and what the estimator makes of it, to DIR/results/replay."""
    out, rep = cli.output_folder(config), config["rep"]
    which = {key: value for key, value in config.items() if key not in ("out", "rep", "grid")}
    which = {key: value for key, value in which.items() if value is not None} | config["grid"]
    which = {
        {"settings": "setting", "estimators": "estimator"}.get(k, k): v for k, v in which.items()
    }
    make_importable(cli.config_folders()[:-1])
    replays.replay(out, rep, **which)._write(out / "results" / "replay")


if __name__ == "__main__":
    cli.launch("replay", replay)
