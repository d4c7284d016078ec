"""Whether a run of `track` brings the series in its folder up to date, or would replace another one."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from fbmreg.errors import OutputError
from fbmreg.io.limits import MOST_STAGE_BYTES
from fbmreg.io.paths import on_disk
from fbmreg.io.text import read_bytes
from fbmreg.records.tracked import SeriesDate, SeriesSummary
from fbmreg.redaction import base_name, without_query


def require_same_series(record: Path, paths: Sequence[str], fingerprints: Sequence[str]) -> None:
    """A series is the same if it still has the earlier reference, and one of the earlier dates besides.

    One of the two is not enough: a mosaic is the reference of many places, and a whole scene shows many glaciers.

    Args:
        record: The `series.json` of the folder, if it has one.
        paths: The images of this run.
        fingerprints: Of each one's contents; empty for a mosaic.

    Raises:
        OutputError: It is another series.
    """
    if not record.exists():
        return
    try:
        earlier = SeriesSummary.model_validate_json(read_bytes(record, MOST_STAGE_BYTES))
    except ValidationError:
        raise OutputError(f"{record}: is not the record of a series; choose another output, or delete it") from None

    def is_at_hand(image: SeriesDate) -> bool:
        if image.fingerprint:
            return image.fingerprint in fingerprints
        has_moved = not on_disk(image.path)
        return any(
            without_query(path) == without_query(image.path) or (has_moved and base_name(path) == base_name(image.path))
            for path in paths
        )

    others = list(earlier.dates)
    reference = others.pop(earlier.reference % len(others))
    has_reference = is_at_hand(reference) or without_query(reference.path) == without_query(paths[0])
    if not (has_reference and any(map(is_at_hand, others))):
        remedy = "choose another output, or add --overwrite"
        raise OutputError(f"{record.parent}: holds the series of other images, on {reference.name}; {remedy}")
