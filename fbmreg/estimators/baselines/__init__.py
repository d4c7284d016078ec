"""The baselines that MLfBm is compared with: correlation, mutual information and others.

Each is one of the `measures` of likeness, which the `optimiser` climbs over an interpolated reference. They have no
model of the images, so their covariance comes from their `residuals`.
"""
