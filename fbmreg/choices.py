"""The names that options take. Apart from the settings, so that `--help` imports nothing heavy."""

ESTIMATORS = ("mlfbm", "mlfbm-exact")
FEATURES = ("sift", "orb", "surf")
MODELS = ("auto", "shift", "similarity", "affine", "polynomial", "local")
RESAMPLINGS = ("nearest", "bilinear", "cubic", "lanczos")
EXPORTS = ("gcps", "qgis", "displacement", "header")
