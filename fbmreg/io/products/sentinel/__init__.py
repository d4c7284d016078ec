"""Sentinel-2: a folder in, a `Product` out. Start with `sentinel2`; `theia` reads the layout of CNES."""
