"""Where things are: pixel conventions, grids, mappings and resampling, on plain arrays.

Start with `pixels`, the only module that knows of the half pixel and of NumPy's axis order. A `mapping` is a chain of
`steps`: `transforms`, a local `field`, `relief`, a `flow` and a `band_offset`. Relief follows a camera's `rays` down to
the `heights`. A `grid` is a raster's georeferencing, with any `rpc`. `image` is the protocol through which every stage
reads pixels. `filters` work on their values, and `warping` makes an output from them.
"""
