"""Dates and times in text. They are in UTC, and carry no zone."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

_YEAR = r"(?P<year>(?:19[5-9]|20\d)\d)"
_CLOCK = r"(?P<hour>\d\d):?(?P<minute>\d\d):?(?P<second>\d\d)"
_BY_MONTH = re.compile(rf"(?<!\d){_YEAR}[-_:./]?(?P<month>\d\d)[-_:./]?(?P<day>\d\d)(?:[T ]?{_CLOCK})?(?!\d)")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# Names in which the date of acquisition has a form of its own. Any other date in them is that of processing.
_OF_MISSIONS = [
    re.compile(pattern, re.I)
    for pattern in (
        # Landsat before the collections and Hyperion, after their path and row; HLS; and MODIS and VIIRS.
        r"(?:(?<![A-Z])(?:L[CEMOT]\d{7}|EO1[AH]\d{6}|HLS\.\w+\.\w+\.)|\.A)"
        rf"{_YEAR}(?P<ordinal>\d{{3}})(?:T{_CLOCK})?",
        rf"(?<![A-Z])AST_?[A-Z\d]+[_#]00\d_?(?P<month>\d\d)(?P<day>\d\d){_YEAR}{_CLOCK}",  # ASTER
        rf"S2[AB]_(?:OPER|USER)_.*_V{_YEAR}(?P<month>\d\d)(?P<day>\d\d)T{_CLOCK}",  # Sentinel-2 until December 2016
        rf"(?<!\d)(?P<year>\d\d)(?P<month>{'|'.join(_MONTHS)})(?P<day>\d\d){_CLOCK}-[A-Z]\d[A-Z]{{2}}",  # Maxar
    )
]
_ONLY_PROCESSED = re.compile(r"S2[AB]_(OPER|USER)_|(?<![A-Z])AST_?(L1|\d\d)", re.I)
_PROCESSED_ON = re.compile(
    r"(?<![a-z])(proc(essed|essing)?|created|generated|saved|exported|downloaded)(.?on)?.?\Z", re.I
)
_SINCE = re.compile(
    r"\s*(\w+?)s? since (\d+)-(\d+)-(\d+)(?:[T ]+(\d+):(\d+)(?::(\d+))?\S*?)?\s*(?:Z|UTC|([-+]\d+):?(\d\d)?)?\s*"
)
_SECONDS = {"day": 86400.0, "hour": 3600, "minute": 60, "second": 1}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}


def date_in(text: str) -> datetime | None:
    """The first date in a text that gives its year first, such as 2016-07-18 or 20160718T203000."""
    return moment_in(text) or next(filter(None, map(_built, _BY_MONTH.finditer(text))), None)


def date_in_name(name: str) -> datetime | None:
    """When the image in a file of this name was taken. None if the name leaves that open."""
    for pattern in _OF_MISSIONS:
        if (match := pattern.search(name)) and (date := _built(match)):
            return date
    if _ONLY_PROCESSED.search(name):
        return None
    matches = (each for each in _BY_MONTH.finditer(name) if not _PROCESSED_ON.search(name, 0, each.start()))
    dates = list(filter(None, map(_built, matches)))
    # Makers put the acquisition before the processing. A first date that is the later one may be either, or neither.
    return dates[0] if dates and dates[0].date() == min(dates).date() else None


def moment_on_axis(value: float, units: str) -> datetime | None:
    """That of a time coordinate by the CF conventions, whose units are such as "days since 2021-01-01"."""
    match = _SINCE.fullmatch(units)
    if match is None or match[1].lower() not in _SECONDS:
        return None
    *start, hours, minutes = (int(each) for each in match.groups("0")[1:])
    zone = timedelta(hours=hours, minutes=math.copysign(minutes, hours))
    with suppress(ValueError, OverflowError):
        epoch = datetime(*start)  # type: ignore[arg-type]
        return epoch - zone + timedelta(seconds=round(value * _SECONDS[match[1].lower()]))
    return None


def _built(match: re.Match[str]) -> datetime | None:
    said = match.groupdict("0")
    month = said.get("month", "1").upper()
    year = int(said["year"])
    with suppress(ValueError):
        date = datetime(
            year + 2000 if year < 100 else year,
            _MONTHS.index(month) + 1 if month in _MONTHS else int(month),
            *(int(said.get(part, 1)) for part in ("day", "hour", "minute", "second")),  # type: ignore[arg-type]
        )
        found = date + timedelta(int(said.get("ordinal", 1)) - 1)
        return found if found.year == date.year else None
    return None


def moment_in(stamp: object) -> datetime | None:
    """That of a time stamp in ISO 8601, with or without a zone, to the second. None for anything else."""
    with suppress(ValueError, OverflowError):
        if isinstance(stamp, str):
            moment = datetime.fromisoformat(stamp.strip().upper()).replace(microsecond=0)
            return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    return None
