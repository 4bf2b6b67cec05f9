"""Put a study in one zip file: `python -m experiments.archive out=DIR file=study.zip`."""

from pathlib import Path

from experiments import cli
from experiments.parts import choices
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.archives import writing
from pmt.simulation.define.entries import make_importable
from pmt.simulation.define.plan import Plan
from pmt.simulation.report.views import names_in
from pmt.simulation.storage.query import Choice
from pmt.simulation.storage.store import Store


def _current(choice: Choice, plan: Plan) -> Plan | None:
    """Return the part of a plan that the report shows, if there is any."""
    return plan.only(
        settings={name: entry["id"] for name, entry in choice.settings.items()},
        estimators={name: entry["id"] for name, entry in choice.estimators.items()},
    )


def archive(config: Record) -> None:
    """Archive the runs that a report would show."""
    store = Store(cli.output_folder(config), repair=False)
    runs = store.runs()
    make_importable([Path(folder) for run in runs for folder in run.get("folders", ())])
    every = (_current(c, plan) for c in choices(runs, config["seed"]).values() for plan in c.plans)
    if not (plans := [plan for plan in every if plan]):
        raise UserError(f"{store.root} has no results. Run a study first.")
    files = list(map(Path, names_in(config["files"])))
    with cli.printed_warnings():
        path = writing.write(Path(config["file"]), store, plans, files)
    print(f"To check it: {cli.command_line('verify', str(path))}")


if __name__ == "__main__":
    cli.launch("archive", archive)
