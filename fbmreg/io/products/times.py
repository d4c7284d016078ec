"""Dates and times in text. They are in UTC, and carry no zone."""

import re
from contextlib import suppress
from datetime import UTC, datetime

_YEAR, _TIME = r"((?:19[5-9]|20\d)\d)", r"(?:[T ](\d\d):?(\d\d):?(\d\d))?"
_BY_MONTH = re.compile(rf"(?<!\d){_YEAR}[-_:.]?(\d\d)[-_:.]?(\d\d){_TIME}(?!\d)")
# Landsat before the collections and Hyperion, after their path and row; and HLS.
_BY_DAY = re.compile(rf"(?:\bL[CEMOT]\d{{7}}|\bEO1[AH]\d{{6}}|\bHLS\.\w+\.\w+\.){_YEAR}(\d\d\d){_TIME}", re.I)


def date_in(text: str) -> datetime | None:
    """The first date in a text, such as 2016-07-18, 20160718T203000 or the 2016200 of a Landsat scene's name."""
    for pattern, form in ((_BY_DAY, "%Y %j %H %M %S"), (_BY_MONTH, "%Y %m %d %H %M %S")):
        for match in pattern.finditer(text):
            with suppress(ValueError):
                return datetime.strptime(" ".join(match.groups("0")), form)
    return None


def moment_in(stamp: object) -> datetime | None:
    """That of a time stamp in ISO 8601, with or without a zone, to the second. None for anything else."""
    with suppress(ValueError, OverflowError):
        if isinstance(stamp, str):
            moment = datetime.fromisoformat(stamp.strip().upper()).replace(microsecond=0)
            return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    return None
