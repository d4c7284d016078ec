"""Reading rasters through GDAL: a name in, a grid and pixels out, with what is missing marked.

Start with `datasets`. `band` offers one band as an `Image` to match, and `resampler` reads all bands for the output.
`fill` decides which values are nodata, from a `band_sample`. `masks`, `polygons` and `elevation` read the other inputs.
"""
