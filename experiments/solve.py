"""Find where a measure reaches a target: `python -m experiments.solve factor=n target=0.8 ...`."""

from experiments import cli
from experiments.catalogue import read_plan
from experiments.parts import request_of
from pmt._runtime.files import write_atomically
from pmt._runtime.parallel import Workers
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.reporting.plain_text import csv_text
from pmt.simulation import solving
from pmt.simulation.run import runner
from pmt.simulation.storage.store import Store


def solve(config: Record) -> None:
    """Print the answers, and write them to DIR/results/solved.csv."""
    plan, out = read_plan(config, cli.config_folders()), cli.output_folder(config)
    if len(plan.settings) > 1:
        raise UserError(f"Name one setting, as in setting={next(iter(plan.settings))}.")
    question = solving.Question(
        *(config[k] for k in ("factor", "measure", "target", "between", "step"))
    )
    options = runner.Options(
        Workers.from_config(config),
        timeout=config["timeout"],
        folders=cli.config_folders()[:-1],
        verbose=False,
    )
    with cli.printed_warnings():
        table = solving.solve(plan, question, request_of(config), Store(out), options)
    write_atomically(path := out / "results" / "solved.csv", csv_text(table))
    print(table.to_string(index=False))
    print(f"Lower and upper are the ends of a 95% interval. The table is in {path}.")


if __name__ == "__main__":
    cli.launch("solve", solve)
