"""Answers from R, for tests that skip without it."""

import io
import shutil
import subprocess

import pandas as pd
import pytest


def from_r(package, code, table):
    """Run code on the table `d`, and return the numbers that its last expression holds."""
    loads = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(loads, capture_output=True).returncode:
        pytest.skip(f"needs R with {package}")
    script = f"""suppressMessages(library({package})); d <- read.csv(file("stdin"))
        writeLines(format(as.numeric({{{code}}}), digits = 15))"""
    text = subprocess.check_output(
        ["Rscript", "-e", script], input=table.to_csv(index=False), text=True
    )
    return pd.read_csv(io.StringIO(text), header=None)[0].to_numpy()
