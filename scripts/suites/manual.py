"""The manual's tables. Each stands between `<!-- benchmark: PART -->` and `<!-- /benchmark -->`."""

import re
from typing import Any

from studies.releases import ROOT

from suites.figures import plain
from suites.headline import headline
from suites.parts import Cases, Part

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_TABLE = re.compile(r"(?ms)^(<!-- benchmark: ([-\w]+) -->\n).*?^(<!-- /benchmark -->)")


def markdown(part: Part, cases: Cases) -> str:
    rows = plain(part.summarise(cases))
    columns = [column for column in part.columns if any(row.get(column.key) is not None for row in rows.values())]
    lines = [[part.heading, *(column.heading for column in columns)]]
    lines += [[name, *(column.show(row.get(column.key)) for column in columns)] for name, row in rows.items()]
    return _table(lines)


def _table(lines: list[list[str]]) -> str:
    lines = [lines[0], ["---"] * len(lines[0]), *lines[1:]]
    return "".join("|" + "".join(f" {cell} |" if cell else " |" for cell in line) + "\n" for line in lines)


def with_tables(page: str, parts: dict[str, Part], figures: dict[str, dict[str, Any]]) -> str:
    """The text of a page, with each of its tables made again."""

    def table(name: str) -> str:
        return _table(headline(figures)) if name == "headline" else markdown(parts[name], figures[name]["cases"])

    return _TABLE.sub(lambda at: f"{at[1]}\n{table(at[2])}\n{at[3]}", page)
