"""Print, as requirements for pip, the lowest version that pyproject.toml allows of each package that users install."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["dask"], *extras["flowjo"]):
    bound = re.match(r"([\w.\[\]-]+)>=([\w.]+)", requirement)
    if bound is None:
        raise SystemExit(f"error: {requirement} has no lower bound; give it one in pyproject.toml")
    print(f"{bound[1]}=={bound[2]}")
