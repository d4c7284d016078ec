"""The names that options take. Apart from the settings, so that `--help` imports nothing heavy."""

RIVALS = ("ssd", "ncc", "ncc-laplacian", "mi", "ngf", "lsm", "phase")
ESTIMATORS = ("mlfbm", "mlfbm-exact", *RIVALS)
FEATURES = ("sift", "orb", "surf")
MODELS = ("auto", "shift", "similarity", "affine", "polynomial", "local")
RESAMPLINGS = ("nearest", "bilinear", "cubic", "lanczos")
EXPORTS = ("gcps", "qgis", "displacement", "header")
