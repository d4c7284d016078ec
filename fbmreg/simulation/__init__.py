"""Known truth: a geometry and a texture in, pairs of `fragments`, whole `scenes`, `cubes` or a `series` out.

Fragments are drawn from the estimator's own covariance, which is why this package lies above `estimators`.
"""
