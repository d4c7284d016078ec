"""Sizes and waits far beyond real use. Past them an input is broken or a mistake, and is refused."""

from fbmreg.errors import InputError

MOST_SIDE = 1_000_000
MOST_PIXELS = 8_000_000_000  # of one band: sixty Sentinel-2 tiles
MOST_VALUES = 200_000_000_000  # of all bands
MOST_BANDS = 10_000
MOST_BLOCK_VALUES = 1_000_000_000  # GDAL and HDF5 decode a block whole
MOST_GROWTH = 4  # the side of a square as large as an output, over its source's width plus height
MOST_COARSENING = 256  # an output's pixel, in pixels of its source

MOST_CONFIG_BYTES = 1_000_000
MOST_METADATA_BYTES = 2_000_000
MOST_LIST_BYTES = 50_000_000  # control points and polygons
MOST_FETCHED_BYTES = 2_000_000_000  # from servers that cannot send a part of a file
MOST_STAGE_BYTES = 400_000_000  # a million tie points
MOST_ITEMS = 100_000  # of a STAC search, over its pages

RETRIES, FIRST_PAUSE_S = 5, 0.5  # of a request that a busy server turns away
SILENCE_S = 60  # that a server may keep us waiting


def require_block_size(name: object, values: int) -> None:
    if values > MOST_BLOCK_VALUES:
        raise InputError(
            f"{name}: its blocks are too large, over {MOST_BLOCK_VALUES:,} values each; rewrite it in tiles"
        )


def require_size(subject: str, width: int, height: int, bands: int, remedy: str) -> None:
    """`subject` starts the message, as in "a.tif: is"."""
    for size, limit, unit in (
        (max(width, height), MOST_SIDE, "pixels a side"),
        (width * height, MOST_PIXELS, "pixels a band"),
        (bands, MOST_BANDS, "bands"),
        (width * height * bands, MOST_VALUES, "values"),
    ):
        if size > limit:
            raise InputError(
                f"{subject} {width} × {height} × {bands}, too large: the limit is {limit:,} {unit}; {remedy}"
            )
