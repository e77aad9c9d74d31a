"""Prints pip constraints that pin each requirement of pyproject.toml to its lowest version."""

import re
import tomllib
from pathlib import Path


def lowest(pyproject):
    project, extras = pyproject["project"], pyproject["project"]["optional-dependencies"]
    requirements = [*pyproject["build-system"]["requires"], *project["dependencies"]]
    requirements += [each for extra in extras.values() for each in extra]
    bounds = (re.match(r"([\w.-]+)[^;]*?>=\s*([\w.]+)", each) for each in requirements)
    return {found[1]: found[2] for found in bounds if found}


if __name__ == "__main__":
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text()
    for name, version in lowest(tomllib.loads(text)).items():
        print(f"{name}=={version}")
