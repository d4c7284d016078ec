"""Fitting: tie points in, a mapping and its uncertainty out. It never sees an image.

Start with `fit`. `ransac` and `robust` fit the global `models`, and `selection` chooses among them, with the
`header_prior`. `local_field` follows what they leave. `calibration`, `pixel_locking` and `uncertainty` turn the
estimator's bound into the expected error.
"""
