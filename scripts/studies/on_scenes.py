"""The paper's §4: every estimator on the fragments of one pair of scenes, by group."""

from concurrent.futures import Executor

import numpy as np

from fbmreg.estimators.mlfbm import texture
from fbmreg.estimators.pair import RADIANS
from fbmreg.fine_stage.groups import classify
from fbmreg.tiepoints import GROUPS
from studies import published
from studies.samples import Registered, Sample
from studies.scores import Fits, match_all, spread
from studies.tables import beside, table

_BLURRED = "mlfbm with blur"
_BASELINES = ("ngf", "mi", "ncc", "lsm", "ncc-laplacian", "phase")
_PARTS = ("shifts", "α", "Δr")
_LEAST_MEMBERS = 5


def group_tables(pool: Executor, sample: Sample) -> list[str]:
    pure, groups = sample.unblurred(), _groups(sample)
    jobs = {"mlfbm": (pure, "mlfbm"), _BLURRED: (sample, "mlfbm")} | {name: (sample, name) for name in _BASELINES}
    fits = match_all(pool, "The pair of scenes", jobs)
    bound, members = fits["mlfbm"], [groups == group for group in range(4)]
    sizes = ", ".join(beside([each.sum() for each in members], published.GROUP_SIZES, 0))

    def rows(unit: np.ndarray, paper: dict, digits: int) -> list[list[str]]:
        found = {
            name: np.array([_spreads((fit.errors / unit)[each]) for each in members]).T for name, fit in fits.items()
        }
        return [
            [label, name, *beside(found[name][part], paper[name][part] if name in paper else None, digits)]
            for part, label in enumerate(_PARTS)
            for name in fits
        ]

    outliers = []
    for name, fit in fits.items():
        outlying = ~(_quadratic_form(fit, bound) <= published.OUTLYING_Q)
        shares = [100 * outlying[each].mean() if each.any() else np.nan for each in members]
        outliers.append([name, *beside(shares, published.OUTLIERS.get(name), 1)])
    header = ["parameter", "estimator", *GROUPS]
    first = f"1.48 MAD about the affine registration, in pixels and radians. The groups hold {sizes} fragments."
    second = "In percent, by the bound of `mlfbm`, which has no blur here, as in the paper."
    return [
        table("Errors by group (Table 5)", first, header, rows(1 / RADIANS, published.SPREADS, 3)),
        table("Outliers by group (Eq. 12, Table 6)", second, header[1:], outliers),
        table("Errors over the bound (Table 7)", "The same bound.", header, rows(bound.stds, published.OVER_BOUND, 2)),
        _hurst_table(pure, members[0]),
    ]


def resolution_table(pool: Executor, images: Registered, count: int, rng: np.random.Generator) -> str:
    like, unlike = (images.coarsened(2, factor).sample(count, rng) for factor in (2, 1))
    jobs = {}
    for kind, sample in enumerate((like, unlike)):
        jobs |= {("mlfbm", kind): (sample.unblurred(), "mlfbm"), (_BLURRED, kind): (sample, "mlfbm")}
        jobs["ncc", kind] = sample, "ncc"
    fits, rows = match_all(pool, "Unlike resolutions", jobs), []
    for name in ("mlfbm", _BLURRED, "ncc"):
        judge = "mlfbm" if name == "ncc" else name
        before, after = (_spreads(fits[name, kind].errors / fits[judge, kind].stds) for kind in (0, 1))
        paper = None
        if name in published.OVER_BOUND_FINER:
            paper = np.round(np.divide(published.OVER_BOUND_FINER[name], np.array(published.OVER_BOUND[name])[:, 0]), 2)
        rows.append([name, *beside(after / before, paper, 2)])
    note = (
        "By how much the error over the bound grows when the moving image has pixels half as large as the reference's. "
        "The reference is blurred and averaged to twice its pixel, and the moving image is too, or is not. All groups "
        "count. `mlfbm with blur` has its own bound."
    )
    return table("Unlike resolutions (§4.8)", note, ["estimator", *_PARTS], rows)


def _groups(sample: Sample) -> np.ndarray:
    return classify(np.array([pair.moving for pair in sample.pairs]))


def _spreads(errors: np.ndarray) -> np.ndarray:
    if len(errors) < _LEAST_MEMBERS:
        return np.full(3, np.nan)
    return np.array([spread(errors[:, :2].ravel()), *spread(errors[:, 2:])])


def _quadratic_form(fit: Fits, bound: Fits) -> np.ndarray:
    known = np.isfinite(bound.errors).all(1)
    precisions = np.full(bound.covariances.shape, np.nan)
    precisions[known] = np.linalg.pinv(bound.covariances[known])
    return np.einsum("ni,nij,nj->n", fit.errors, precisions, fit.errors)


def _hurst_table(sample: Sample, first_group: np.ndarray) -> str:
    def hurst(pair, image: int) -> float:
        fragment = (pair.reference, pair.moving)[image]
        return texture.profile(fragment[None], np.array([pair.noise_variance[image]]), 0.0)[0][0, texture.HURST]

    both, rows = np.array([[hurst(pair, image) for image in (0, 1)] for pair in sample.pairs]), []
    for name, members, paper in (("I", first_group, [published.HURST_CORRELATION]), ("all", True, None)):
        kept = both[members & np.isfinite(both).all(1)]
        if len(kept) >= _LEAST_MEMBERS:
            correlation = np.corrcoef(kept.T)[0, 1] if kept.std(0).all() else np.nan
            rows.append([name, len(kept), *beside(kept.mean(0), None, 2), *beside([correlation], paper, 2)])
    note = "Each fragment is fitted alone, as pure fBm."
    header = ["group", "fragments", "mean, reference", "mean, moving", "correlation"]
    return table("One Hurst exponent for both images (§4.5)", note, header, rows)
