"""GDAL keeps what it has read of an address for as long as the process lives, even once the file is replaced."""

from contextlib import suppress

import rasterio
from rasterio.errors import RasterioError

from fbmreg.io.addresses import drop_copy, server_version

_versions: dict[str, str | None] = {}  # of each address, when it was last opened


def forget_if_replaced(name: str) -> None:
    """Have the next reading of an address go to its server, unless that says that the file is the same."""
    version = server_version(name)
    if version is not None and _versions.get(name) == version:
        return
    drop_copy(name)
    # GDAL forgets a file as it closes it under this option. Listing its files does the same for its sidecars.
    with suppress(RasterioError, ValueError), rasterio.Env(CPL_VSIL_CURL_NON_CACHED="/vsi"), rasterio.open(name) as old:
        if name in _versions:
            _ = old.files
    _versions[name] = version
