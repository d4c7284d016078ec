"""Weighing evidence: matches in, a verdict out. It never sees an image.

Start with `decision.decide`, which accepts or refuses from a few numbers. `chance` is the one test of whether an
agreement could be chance. `regions` applies it to fragments that agree on a displacement, and `failures` to clear
ground that matches nowhere.
"""
