"""Estimators: two small fragments in, their shift, rotation and scale out, with a covariance.

`pair` defines what goes in and out, and `protocol` what an estimator must offer. A new estimator implements that, and
is named in `registry`. `mlfbm` is the method itself, and `baselines` are those that it is compared with. `edges`
matches unlike sensors. `fragment` holds the public calls on one pair.
"""
