"""`gdalwarp OPTIONS SOURCE OUTPUT`, from the GDAL that rasterio brings.

rasterio's own functions cannot give a warp both a DEM and an error threshold.
"""

import ctypes
import sys

import rasterio
import rasterio._base

if __name__ == "__main__":
    *options, source, output = (word.encode() for word in sys.argv[1:])
    gdal = ctypes.CDLL(rasterio._base.__file__)  # which leads on to GDAL itself
    for function in (gdal.GDALOpen, gdal.GDALWarpAppOptionsNew, gdal.GDALWarp):
        function.restype = ctypes.c_void_p
    with rasterio.Env():
        sources = (ctypes.c_void_p * 1)(gdal.GDALOpen(source, 0))
        parsed = gdal.GDALWarpAppOptionsNew((ctypes.c_char_p * (len(options) + 1))(*options, None), None)
        warped = parsed and gdal.GDALWarp(output, None, 1, sources, ctypes.c_void_p(parsed), None)
        if not warped:
            sys.exit("the warp failed")
        gdal.GDALClose(ctypes.c_void_p(warped))
