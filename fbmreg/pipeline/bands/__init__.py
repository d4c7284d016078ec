"""A pair with several bands, between the fragments of its matched bands and the rest of the pipeline.

Start with `together`, which matches the components that the two images' bands share. For that, `align` sorts each
image's bands into groups, keeps them off any `cloud`, and places them as the `nodes` of a `network`. Its `links` go
through the pipeline as two images do. `claim` then makes the result one of every band.
"""
