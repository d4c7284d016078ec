"""What all records share."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, FiniteFloat, PlainSerializer

from fbmreg.redaction import redacted


def rounded(value: float) -> float:
    """To the three digits that a measured figure is stored with."""
    return float(f"{value:.3g}")


def _rectangular(rows: list[list[float]]) -> list[list[float]]:
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ValueError("its rows are empty or differ in length")
    return rows


# A path or an address. It keeps its secrets in memory, and loses them when it is written.
Location = Annotated[str, PlainSerializer(redacted, when_used="json")]
Pair = tuple[FiniteFloat, FiniteFloat]
Rows = Annotated[list[list[FiniteFloat]], AfterValidator(_rectangular)]


class Record(BaseModel):
    """An immutable record that is checked as it is read."""

    model_config = ConfigDict(frozen=True, defer_build=True, ser_json_inf_nan="strings")
