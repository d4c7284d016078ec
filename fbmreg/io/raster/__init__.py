"""Reading rasters through GDAL: a name in, a grid and pixels out, with what is missing marked.

Start with `datasets`. `band` offers one band as an `Image` to match, and `resampler` reads all bands for the output.
`values` decides which are nodata, and which may be mixed. `masks`, `polygons` and `elevation` read the other inputs.
"""
