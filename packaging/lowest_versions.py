"""Prints the lowest version of each dependency that pyproject.toml allows, for `pip install`."""

import re
import sys
import tomllib
from pathlib import Path

pyproject = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
for requirement in pyproject["project"]["dependencies"]:
    if not (bound := re.fullmatch(r"([\w.-]+)[>=]=([\d.]+)(,<[\d.]+)?", requirement)):
        sys.exit(f"pyproject.toml: {requirement!r} is not NAME>=VERSION, so it cannot be checked")
    print(f"{bound[1]}=={bound[2]}")
