"""When an image was taken: by its product's metadata, else by its name, else by its TIFF tag. Times are UTC."""

from datetime import datetime

from fbmreg.io.products.sources import Source
from fbmreg.io.products.times import date_in
from fbmreg.io.raster.datasets import Raster
from fbmreg.redaction import base_name


def acquisition_date(source: Source, raster: Raster) -> datetime | None:
    product, texts = source.product, []
    if product and product.acquired:
        return product.acquired
    if product and (metadata := product.metadata):
        texts.append(f"{metadata.get('DATE_ACQUIRED', 'ACQUISITION_DATE')}T{metadata.get('SCENE_CENTER_TIME')}")
    names = [each.name for each in product.files.values()][:1] if product else []
    acquired = raster.dataset.tags(ns="IMAGERY").get("ACQUISITIONDATETIME", "")
    # A product's name is part of its metadata. The TIFF tag mostly says when the file was saved.
    texts += [*names, acquired, base_name(source.path), raster.dataset.tags().get("TIFFTAG_DATETIME", "")]
    return next(filter(None, map(date_in, texts)), None)
