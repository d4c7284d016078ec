"""Which pairs of a series are matched first."""

from datetime import datetime

from fbmreg.geometry.pixels import Box
from fbmreg.network.links import Node
from fbmreg.series.planning import Member, plan


def planned(dates):
    members = [Member(Node(Box(0, 0, 100, 100)), True, 1, date) for date in (None, *dates)]
    return {attempt[:2] for attempt in plan(members)[0]}


MONTHS = [datetime(2000 + month // 12, 1 + month % 12, 10) for month in range(24)]


def test_each_quarter_has_one_link_to_the_next_year():
    long_links = {(first, second) for first, second in planned(MONTHS) if first and second - first > 2}
    assert long_links == {(1, 13), (4, 16), (7, 19), (10, 22)}


def test_a_new_date_brings_no_new_pair_among_the_others():
    for date in (datetime(1999, 5, 1), datetime(2000, 4, 2), datetime(2001, 1, 9), datetime(2002, 2, 1)):
        new = planned([*MONTHS, date]) - planned(MONTHS)
        assert new and all(25 in pair for pair in new)
