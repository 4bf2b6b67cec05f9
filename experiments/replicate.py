"""Compile what a study needs, before an array starts: `python -m experiments.replicate ARGS`."""

from experiments import cli
from experiments.catalogue import read_plan
from pmt.simulation.run import runner

if __name__ == "__main__":
    cli.launch("run", lambda config: runner.prepare(read_plan(config, cli.config_folders())))
