"""When an image was taken: by its product's metadata, else by its name, else by its TIFF tag. Times are UTC."""

import re
from contextlib import suppress
from datetime import datetime

from fbmreg.io.products.sources import Source
from fbmreg.io.raster.datasets import Raster
from fbmreg.redaction import base_name

_YEAR, _TIME = r"((?:19[5-9]|20\d)\d)", r"(?:[T ](\d\d):?(\d\d):?(\d\d))?"
_BY_MONTH = re.compile(rf"(?<!\d){_YEAR}[-_:.]?(\d\d)[-_:.]?(\d\d){_TIME}(?!\d)")
# Landsat before the collections and Hyperion, after their path and row; and HLS.
_BY_DAY = re.compile(rf"(?:\bL[CEMOT]\d{{7}}|\bEO1[AH]\d{{6}}|\bHLS\.\w+\.\w+\.){_YEAR}(\d\d\d){_TIME}", re.I)


def acquisition_date(source: Source, raster: Raster) -> datetime | None:
    product, texts = source.product, []
    if product and (metadata := product.metadata):
        texts.append(f"{metadata.get('DATE_ACQUIRED', 'ACQUISITION_DATE')}T{metadata.get('SCENE_CENTER_TIME')}")
    names = [each.name for each in product.files.values()][:1] if product else []
    acquired = raster.dataset.tags(ns="IMAGERY").get("ACQUISITIONDATETIME", "")
    # A product's name is part of its metadata. The TIFF tag mostly says when the file was saved.
    texts += [*names, acquired, base_name(source.path), raster.dataset.tags().get("TIFFTAG_DATETIME", "")]
    return next(filter(None, map(date_in, texts)), None)


def date_in(text: str) -> datetime | None:
    """The first date in a text, such as 2016-07-18, 20160718T203000 or the 2016200 of a Landsat scene's name."""
    for pattern, form in ((_BY_DAY, "%Y %j %H %M %S"), (_BY_MONTH, "%Y %m %d %H %M %S")):
        for match in pattern.finditer(text):
            with suppress(ValueError):
                return datetime.strptime(" ".join(match.groups("0")), form)
    return None
