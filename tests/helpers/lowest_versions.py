"""Print pip constraints that hold each dependency at the lowest version that pmt permits."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"]:
        name, floor = re.match(r"([\w.-]+)[^>]*>=([\w.]+)", requirement).groups()
        print(f"{name}=={floor}")
