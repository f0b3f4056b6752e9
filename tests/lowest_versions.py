"""Print each dependency pinned to its lower bound, for `make lowest`. An argument NAME==VERSION wins."""

import re
import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    kept = dict(argument.split("==") for argument in sys.argv[1:])
    for requirement in (*project["dependencies"], *project["optional-dependencies"]["cluster"]):
        name, lowest = re.match(r"([\w-]+)[^>]*>=([\w.]+)", requirement).groups()
        print(f"{name}=={kept.get(name, lowest)}")
