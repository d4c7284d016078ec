"""Where things are: pixel conventions, grids, mappings and resampling, on plain arrays.

Start with `pixels`, the only module that knows of the half pixel and of NumPy's axis order. A `mapping` is made of
polynomial `transforms`, a local `field` and `relief`. A `grid` is a raster's georeferencing. `image` is the protocol
through which every stage reads pixels, and `resampling` makes the output.
"""
