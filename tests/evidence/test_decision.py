import pytest

from fbmreg.evidence.decision import Cause, Evidence, decide
from fbmreg.fitting.header_prior import shift_density


@pytest.mark.parametrize(
    ("evidence", "cause"),
    [
        (Evidence(-3.9), Cause.CHANCE),
        (Evidence(float("inf"), flow_px=9), Cause.CHANCE),
        (Evidence(is_settled=False), Cause.UNSETTLED),
        (Evidence(flow_px=0.6, rival_px=2), Cause.NO_STILL_GROUND),
        (Evidence(rival_px=0.6), Cause.AMBIGUOUS),
        (Evidence(rival_px=0.6, limit_px=1), None),
        (Evidence(matched=0.1, contradicting=0.9), Cause.CONTRADICTED),
        (Evidence(error_px=0.51), Cause.INACCURATE),
        (Evidence(error_px=float("nan")), Cause.INACCURATE),
        (Evidence(-4.1, error_px=0.5, matched=0.6, contradicting=0.4), None),
    ],
)
def test_each_kind_of_contrary_evidence_refuses(evidence, cause):
    assert decide(evidence) is cause


def test_the_headers_favour_a_layer_on_them_and_hardly_choose_between_two_that_are_not():
    assert shift_density(0.5) > 500 * shift_density(4)
    assert shift_density(3) < 2 * shift_density(9)
    assert shift_density(300) > 0
