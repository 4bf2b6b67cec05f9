"""Do "95%" and "matters" hold? `python -m experiments.calibration`, or `make calibration`."""

from experiments import cli
from experiments.beyond.calibration import report, tables
from experiments.beyond.calibration.study import study_of
from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.simulation.study import Study


def calibration(config: Record) -> None:
    """Run what the store lacks, and write the report."""
    kinds = [config["kinds"]] if isinstance(config["kinds"], str) else config["kinds"]
    for kind in kinds or ():
        if kind not in tables.KINDS:
            raise unknown("kind of table", kind, tables.KINDS)
    out, studies = cli.output_folder(config), list[Study]()
    for kind in kinds or tables.KINDS:  # a study each, so that no two share their random numbers
        study = study_of(kind, config["reps"], config["seed"], out / report.STORE)
        print(
            f"{tables.KINDS[kind][0]} ({len(studies) + 1} of {len(kinds or tables.KINDS)})",
            flush=True,
        )
        studies.append(study.run(config["n_jobs"], shard="none", verbose=False))
    print(f"Open {report.write(studies, out, config, is_whole=not kinds)} to see the results.")


if __name__ == "__main__":
    cli.launch("calibrate", calibration)
