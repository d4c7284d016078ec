"""One 15×15 fragment: its error on real pairs beside a baseline's, and its efficiency on simulated texture."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
from studies.imagery import DEVELOPED_ON, SELECTED_ON
from studies.samples import simulated
from studies.scores import efficiency, match_all, pixel_locking, processes, shift_errors, spread

import fbmreg
from fbmreg.simulation.fragments import PAPER_TEST_POINTS
from suites.parts import Bench, Case, Cases, Column, Part

BASELINE = "ncc-laplacian"
FRAGMENTS = 1500  # of each pair or test point
SETS = {"it was developed on": DEVELOPED_ON, "its extensions were selected on": SELECTED_ON}


def on_real_pairs(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Only the shift is free, from the nearest whole pixel."""
    pairs = [(purpose, pair) for purpose, some in SETS.items() for pair in some]
    with processes() as pool:
        for number, (purpose, pair) in enumerate(pairs[:1] if bench.is_quick else pairs):
            rng = np.random.default_rng([bench.seed, number])
            # Pixel locking is a small bias, and takes more fragments to see.
            sample = pair.sample(bench.imagery, FRAGMENTS * (4 if pair.one_scene else 1), rng)
            jobs = {"mlfbm": (sample, "mlfbm"), BASELINE: (sample[:FRAGMENTS], BASELINE)}
            fits = match_all(pool, pair.name, jobs, shift_only=True)
            case = {name: spread(shift_errors(jobs[name][0], fits[name])[:FRAGMENTS]).mean() for name in jobs}
            case |= {"ratio": case["mlfbm"] / case[BASELINE], "purpose": purpose}
            if pair.one_scene:
                case["locking"] = pixel_locking(sample, fits["mlfbm"])[0]
            yield bench.seeded(pair.name), case


def with_means(cases: Cases) -> Cases:
    rows = {}
    for purpose in SETS:
        if some := {name: case for name, case in cases.items() if case["purpose"] == purpose}:
            rows |= some
            rows[f"**mean of the pairs that {purpose}**"] = {
                "ratio": np.mean([each["ratio"] for each in some.values()])
            }
    return rows


def at_test_points(bench: Bench) -> Iterator[tuple[str, Case]]:
    """The paper's first nine test points, with all four parameters free."""
    cases = dict(enumerate(PAPER_TEST_POINTS[:9], 1))
    jobs = {
        number: (simulated(case, FRAGMENTS, np.random.default_rng([bench.seed, number])), "mlfbm")
        for number, case in cases.items()
    }
    with processes() as pool:
        for number, fits in match_all(pool, "test points", jobs).items():
            bound = np.array(fbmreg.crlb(**asdict(cases[number])))
            stated = np.mean(np.nanmedian(fits.stds, 0) / spread(fits.errors))
            yield bench.seeded(str(number)), {"efficiency": efficiency(fits.errors, bound), "stated": stated}


def with_mean(cases: Cases) -> Cases:
    def mean(last: int) -> Case:
        return {key: np.mean([case[key] for case in list(cases.values())[:last]]) for key in ("efficiency", "stated")}

    return cases | {f"**mean of 1 to {last}**": mean(last) for last in (8, 9)}


PARTS = [
    Part(
        "fragments-simulated",
        at_test_points,
        "test point",
        [Column("efficiency", "efficiency", ".0%", "high"), Column("stated", "stated over true error", ".2f", 1.0)],
        with_mean,
    ),
    Part(
        "fragments-real",
        on_real_pairs,
        "pair",
        [
            Column("mlfbm", "`mlfbm`", ".3f", "low"),
            Column(BASELINE, f"`{BASELINE}`", ".3f"),
            Column("ratio", "ratio", ".2f", "low"),
            Column("locking", "pixel locking", "+.3f", 0.0, floor=0.001),
        ],
        with_means,
        needs_imagery=True,
    ),
]
