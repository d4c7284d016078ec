"""MLfBm: the likelihood of two fragments as correlated fractional Brownian motion (fBm) under noise.

Start with `dense`, the paper's covariance and bound (Eq. 2 to 7), which `exact` maximises. `fast` is the default. It
fits the reference's `texture`, takes starts from `screening`, predicts each moving pixel by `kriging`, and climbs a
product of `conditionals`. Its numba kernels work on `simd` vectors in one `workspace`.
"""
