"""The benchmark. A suite is a module with a list of `PARTS`; each part measures cases and makes one table of them.

Start at `parts.py`. The suites measure through the public functions and commands wherever they can, so that
`--commit` can run them on other versions.
"""

from importlib import import_module

from suites.parts import Part

SUITES = (
    "fragments",
    "scenes",
    "cameras",
    "pairs",
    "assessment",
    "unlike",
    "field",
    "tracking",
    "series",
    "networks",
    "bands",
    "speed",
)


def parts_of(suite: str) -> list[Part]:
    return import_module(f"suites.{suite}").PARTS
