"""Print the lowest release series of each dependency that pyproject.toml allows, as pip's constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"]:
    name, major, minor = re.findall(r"^([\w.-]+)>=(\d+)\.?(\d*)", requirement)[0]
    print(f"{name}=={major}.{minor or 0}.*")
