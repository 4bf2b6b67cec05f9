"""Compile what a study needs, before an array starts: `python -m experiments.replicate ARGS`."""

from experiments import cli
from experiments.catalogue import read_plan
from pmt.simulation.define.entries import REGRESSION
from pmt.simulation.kinds import kind_named
from pmt.simulation.run import runner


def warm_up() -> None:
    """Compile the solver. Batch scripts call this."""
    kind_named(REGRESSION).load_solver()


if __name__ == "__main__":
    cli.launch("run", lambda config: runner.prepare(read_plan(config, cli.config_folders())))
