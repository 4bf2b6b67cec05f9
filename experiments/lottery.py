"""How good is our estimator on designs drawn by lot? `python -m experiments.lottery`."""

from experiments import cli
from experiments.beyond.lottery import designs, report, rivals
from experiments.beyond.lottery.study import study_of
from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.simulation.study import Study

_MORE_COUNTS = 3  # times as many designs, since they are compared kind by kind


def _names(config: Record, key: str, known: list[str]) -> list[str]:
    names = [config[key]] if isinstance(config[key], str) else list(config[key] or ())
    for name in names:
        if name not in known:
            raise unknown(f"entry of {key}", name, known)
    return names


def lottery(config: Record) -> None:
    """Run what the store lacks, and write the report."""
    families = _names(config, "families", list(designs.FAMILIES)) or list(designs.FAMILIES)
    wanted, out = _names(config, "rivals", rivals.RIVALS), cli.output_folder(config)
    reps, studies = whole_number("reps", config["reps"], least=1, error=UserError), list[Study]()
    for family in families:
        estimators, missing = rivals.for_family(family, wanted)
        skipped = "".join(
            f" Skipping {rivals.LABELS[name]}: it is not at hand." for name in missing
        )
        print(
            f"{designs.FAMILIES[family]} ({len(studies) + 1} of {len(families)}).{skipped}",
            flush=True,
        )
        count = reps * (_MORE_COUNTS if family == "counts" else 1)
        study = study_of(family, estimators, count, config["seed"], out / report.STORE)
        studies.append(study.run(config["n_jobs"], shard="none", verbose=False))
    is_whole = len(families) == len(designs.FAMILIES) and set(wanted) == set(rivals.RIVALS)
    print(f"Open {report.write(studies, out, config, is_whole=is_whole)} to see the results.")


if __name__ == "__main__":
    cli.launch("lottery", lottery)
