"""A pair with several bands, between the fragments of its matched bands and the rest of the pipeline.

Start with `together`, which matches the components that the two images' bands share. For that, `align` finds where
each group of bands lies, by `links` between two bands that go through the pipeline as two images do. `claim` then makes
the result one of every band.
"""
