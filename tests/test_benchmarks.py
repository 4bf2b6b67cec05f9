"""The benchmarks reach into the library, and must follow it when it changes."""

import importlib
import pkgutil

import numpy as np
import pytest

import benchmarks
from benchmarks import ablation, ablation_designs


@pytest.mark.parametrize(
    "name", [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
)
def test_a_benchmark_can_be_imported(name):
    if name == "speed":
        pytest.importorskip("glum")
        pytest.importorskip("skglm")
    assert importlib.import_module(f"benchmarks.{name}").__doc__


@pytest.mark.parametrize("variant", [name for name in ablation.VARIANTS if name != "whole"])
def test_each_variant_of_the_ablation_switches_something_off(variant):
    cells = [
        ("AVY", ["AVY", 100, 10, 0.1, 100]),
        ("AMR", ["AMR", 50, 400, 0.1, 50]),
        ("extra zeros", [0.4, 3, 0.05]),
    ]
    samples = (
        ablation_designs.draw(np.random.default_rng(seed), *cell)
        for seed in range(10)
        for cell in cells
    )
    assert any(
        ablation.loss(sample, variant) != ablation.loss(sample, "whole") for sample in samples
    )
