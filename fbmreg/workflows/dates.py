"""The dates of the images that `track` is given: the user's word, or else their files'."""

import datetime as dt
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

from fbmreg.errors import InputError
from fbmreg.io.products.dates import acquisition_date
from fbmreg.io.products.sources import Source
from fbmreg.io.products.times import date_in_name
from fbmreg.redaction import base_name

_LEAST_INTERVAL = dt.timedelta(hours=1)  # between dates that were found; closer ones are of one pass


def parsed_date(date: str | dt.date | None, option: str) -> dt.date | None:
    """A `datetime` only if it has a time."""
    if date is None:
        return None
    with suppress(ValueError):
        return dt.date.fromisoformat(str(date))
    try:
        parsed = dt.datetime.fromisoformat(str(date))
    except ValueError:
        raise InputError(f"{option} {date}: is not a date; write it as 2016-08-03 or 2016-08-03T20:30") from None
    return parsed.astimezone(dt.UTC).replace(tzinfo=None) if parsed.tzinfo else parsed


def dates_of_pair(
    given: Sequence[dt.date | None], found: Sequence[dt.datetime | None]
) -> tuple[dt.datetime, dt.datetime] | None:
    first, second = _with_hours(given, found)
    if first and second and abs(second - first) > (dt.timedelta() if any(given) else _LEAST_INTERVAL):
        return first, second
    if any(given):
        cause = "the two dates are the same" if first and second else "only one image's date is known"
        raise InputError(f"{cause}, so there is no velocity; give both --ref-date and --date")
    return None


def dates_of_series(paths: Sequence[str], given: Sequence[dt.date | None]) -> list[dt.datetime]:
    """Each image's, of which the first is the reference.

    Raises:
        InputError: An image cannot be opened or has no date, or two have the same.
    """
    dates: list[dt.datetime] = []
    for path, date in zip(paths, _with_hours(given, [_date_of(path) for path in paths]), strict=True):
        if date is None:
            flag = "--date for each moving image" if dates else "--ref-date"
            remedy = f"put one such as 20160803 in its name, or give {flag}"
            raise InputError(f"{path}: has no date in its metadata, name or tags; {remedy}")
        dates.append(date)
    for (earlier, first), (later, second) in pairwise(sorted(zip(dates, paths, strict=True))):
        if later - earlier <= _LEAST_INTERVAL:
            remedy = "leave one out, put tiles of one date in one folder, or give --date for each moving image"
            raise InputError(f"{second}: has the same date as {first}, {earlier:%Y-%m-%d %H:%M}; {remedy}")
    return dates


def _date_of(path: str) -> dt.datetime | None:
    source = Source.of(path)
    if source.product and source.product.acquired:
        return source.product.acquired
    if source.is_mosaic:  # which may be too large to open whole
        return date_in_name(base_name(path))
    with source.open_band(next(iter(source.bands))) as (raster, _):
        dates = {acquisition_date(source, raster, index) for index in {1, raster.dataset.count}}
    return dates.pop() if len(dates) == 1 else None  # the bands of one file may be many dates


def _with_hours(given: Sequence[dt.date | None], found: Sequence[dt.datetime | None]) -> list[dt.datetime | None]:
    known = [each.date() if each and each.time() == dt.time() else each for each in found]  # as it is stored
    dates = [ours or theirs for ours, theirs in zip(given, known, strict=True)]
    # A satellite passes at the same hour, so a date with no time takes another's.
    hour = next((each.time() for each in dates if isinstance(each, dt.datetime)), dt.time())
    return [
        each if each is None or isinstance(each, dt.datetime) else dt.datetime.combine(each, hour) for each in dates
    ]
