"""The local field: the residuals of a global fit in, a smooth displacement and its variance out.

Start with `structure`. It fits a Gaussian `process` to each axis, and predicts by `kriging`.
"""
