"""Downloaded products: an archive, a folder, a metadata file or a band file in, its bands and quality mask out.

Each mission has one file: `landsat`, and those in `sentinel` and `spectrometers`. A new sensor gets another, which
builds a `Product` and is called from `recognise`. `sources` then offers products, `tiles` and plain rasters alike.
"""
