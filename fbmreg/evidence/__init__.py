"""Weighing evidence: matches in, a verdict out. It never sees an image.

Start with `decision.decide`, which accepts, warns or refuses from a few numbers for each candidate. `chance` is the one
test of whether an agreement could be chance. `layers` gives each fragment to the still ground, to ground that lies
apart, or to neither; it finds `regions` that moved, and `failures` of clear ground. `ground` maps the result, and
`still_ground` gives the odds that a layer is the one to register on.
"""
