from itertools import permutations

import pytest

from fbmreg.evidence.decision import Cause, Evidence, Verdict, decide
from fbmreg.fitting.header_prior import shift_density

REAL = -50


def test_the_most_accurate_candidate_of_the_only_layer_is_accepted():
    assert decide([Evidence(-90, error_px=0.3), Evidence(REAL, error_px=0.1), Evidence(-1, error_px=0.01)]) == Verdict(
        1
    )


@pytest.mark.parametrize(
    ("evidence", "cause"),
    [
        (Evidence(-3.9), Cause.CHANCE),
        (Evidence(float("inf")), Cause.CHANCE),
        (Evidence(REAL, odds=0), Cause.CHANCE),
        (Evidence(REAL, is_settled=False), Cause.UNSETTLED),
        (Evidence(REAL, matched=0.1, contradicting=0.9), Cause.CONTRADICTED),
        (Evidence(REAL, error_px=0.51), Cause.INACCURATE),
        (Evidence(REAL, error_px=float("nan")), Cause.INACCURATE),
        (Evidence(-4.1, error_px=0.5, matched=0.6, contradicting=0.4), None),
    ],
)
def test_each_kind_of_contrary_evidence_refuses(evidence, cause):
    assert decide([evidence], 0.5).refusal is cause


def test_a_refusal_still_has_a_best_attempt():
    assert decide([Evidence(2), Evidence(-2), Evidence(0)]) == Verdict(1, Cause.CHANCE)


@pytest.mark.parametrize(("odds", "cause"), [(1, Cause.AMBIGUOUS), (18, Cause.AMBIGUOUS), (20, None)])
def test_a_layer_must_be_about_twenty_times_as_likely_as_the_others(odds, cause):
    verdict = decide([Evidence(REAL, 0, odds, error_px=0.2), Evidence(-99, 1, 1, error_px=0.01)])
    assert verdict == Verdict(0, cause, rival=1)


def test_many_unlikely_layers_add_up_and_two_ways_to_one_layer_do_not():
    assert decide([Evidence(REAL, 0, 30), *(Evidence(REAL, k) for k in range(1, 4))]).refusal is Cause.AMBIGUOUS
    assert decide([Evidence(REAL, 0, 30), *[Evidence(REAL, 1)] * 3]).refusal is None


def test_the_order_of_the_candidates_does_not_matter():
    candidates = [
        Evidence(REAL, 0, 1, 0.1),
        Evidence(REAL, 1, 99, 0.3),
        Evidence(REAL, 1, 99, 0.2),
        Evidence(0, 2, 1e9),
    ]
    assert {each[decide(each).best] for each in permutations(candidates)} == {candidates[2]}


def test_ground_that_nothing_speaks_for_is_a_warning_and_no_refusal():
    assert decide([Evidence(REAL, matched=0.1)]) == Verdict(0, is_mostly_unchecked=True)


def test_the_headers_favour_a_layer_on_them_and_hardly_choose_between_two_that_are_not():
    assert shift_density(0.5) > 500 * shift_density(4)
    assert shift_density(3) < 2 * shift_density(9)
    assert shift_density(300) > 0
