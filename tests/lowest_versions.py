"""Prints pip constraints with each direct dependency at the lowest version that it declares.

Other packages keep their versions from constraints.txt. `make test-lowest` uses the result.
"""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def lowest_constraints():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lowest = {}
    for requirement in project["dependencies"]:
        name, version = re.match(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement).groups()
        lowest[name] = version
    constraints = [f"{name}=={version}" for name, version in lowest.items()]
    for line in (ROOT / "constraints.txt").read_text("utf-8").splitlines():
        # A dependency's own parts, such as psycopg-binary, must follow its version.
        if not line.lower().replace("_", "-").startswith(tuple(lowest)):
            constraints.append(line)
    return constraints


if __name__ == "__main__":
    print("\n".join(lowest_constraints()))
