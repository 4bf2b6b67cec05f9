"""The bar of `make reproduce` speaks of the whole job."""

import pytest
from commands import run
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from experiments import cli, job
from experiments.catalogue import read_plan


@pytest.mark.parametrize(
    ("part", "name"),
    [("study", "config"), *((k, k) for k in ("far", "beyond", "theory", "families"))],
)
def test_a_parts_cost_is_that_of_its_plan(part, name, tmp_path):
    with initialize_config_dir(str(cli.CONF), version_base="1.3"):
        config = OmegaConf.to_container(compose(name, [f"out={tmp_path}"]), resolve=True)
    groups = read_plan(config, [cli.CONF], outline=True).groups
    assert job.COSTS[part].planned == pytest.approx(sum(g.cost * g.slots for g in groups), rel=0.1)


def test_the_bar_leaves_room_for_the_later_parts(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PMT_JOB", "study=1000 far=300 readings=100")
    run(tmp_path, "reps=1", "estimators=ml_lasso")
    last = capsys.readouterr().err.strip().splitlines()[-1]
    study = job.around("study")
    assert f"study: {100 * study.during / (study.during + study.after):3.0f}%" in last
    assert last.endswith("in the whole job")
