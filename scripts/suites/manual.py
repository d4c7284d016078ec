"""The manual's tables. Each stands between `<!-- benchmark: PART -->` and `<!-- /benchmark -->`."""

import re
from pathlib import Path
from typing import Any

from suites.figures import plain
from suites.parts import Cases, Part

PAGES = sorted((Path(__file__).parents[2] / "docs").glob("*.md"))
_TABLE = re.compile(r"(?ms)^(<!-- benchmark: ([-\w]+) -->\n).*?^(<!-- /benchmark -->)")


def markdown(part: Part, cases: Cases) -> str:
    rows = plain(part.summarise(cases))
    columns = [column for column in part.columns if any(row.get(column.key) is not None for row in rows.values())]
    lines = [[part.heading, *(column.heading for column in columns)], ["---"] * (len(columns) + 1)]
    lines += [[name, *(column.show(row.get(column.key)) for column in columns)] for name, row in rows.items()]
    return "".join("|" + "".join(f" {cell} |" if cell else " |" for cell in line) + "\n" for line in lines)


def with_tables(page: str, parts: dict[str, Part], figures: dict[str, dict[str, Any]]) -> str:
    """The text of a page, with each of its tables made again."""
    return _TABLE.sub(lambda at: f"{at[1]}\n{markdown(parts[at[2]], figures[at[2]]['cases'])}\n{at[3]}", page)
