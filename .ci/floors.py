"""Print each requirement of the package and its extras at the floor that pyproject.toml gives."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
del extras["docs"]  # It builds the manual, and the package never imports it.
for group in (project["dependencies"], *extras.values()):
    for requirement in group:
        if ">=" in requirement:
            print(requirement.replace(">=", "=="))
