"""Files: bytes on disk in, rasters and records out, and the other way round.

`raster` reads pixels, `products` recognises each mission's downloads, and `outputs` writes. `stage_files`, `configs`
and `control_points` read the text formats, with the encodings in `text`. `paths` understands GDAL's names for
rasters, and `limits` holds the sizes beyond which a file is refused.
"""
