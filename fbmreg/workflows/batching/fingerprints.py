"""Digests of all that a scene's outputs depend on. They are of contents, so a copy or a move changes nothing."""

import hashlib
import json
from pathlib import Path
from typing import Any

from fbmreg.io.archives import file_digest
from fbmreg.io.products.sources import Source, digest_of
from fbmreg.io.raster.elevation import dem_files
from fbmreg.records.settings import Settings
from fbmreg.scenes.provenance import file_fingerprint


def combined(*parts: Any) -> str:
    return "sha256:" + hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def image_fingerprint(source: Source) -> str:
    """Of every band that may be matched or written, with a product's metadata and quality band."""
    product = source.product
    if product is None or not product.files:
        with source.open(1) as (raster, _):
            return next(source.fingerprints(raster, 1))
    bands = product.files.values() if product.named_band is None else [product.files[product.named_band]]
    digests = [digest_of(file).hex() for file in dict.fromkeys([*bands, *product.companions])]
    # An item is not digested itself, as its addresses are signed anew and its collection grows.
    described = [list(product.bands.values()), product.acquired] if product.item else []
    return combined(*digests, *described)


def settings_fingerprint(settings: Settings) -> str:
    """Without the defaults, so that a release with a new setting does not have every scene done again."""
    files = {
        "mask": settings.mask and file_fingerprint(settings.mask),
        "ref_mask": settings.ref_mask and file_fingerprint(settings.ref_mask),
        "dem": [file_fingerprint(tile) for tile in dem_files(settings.dem)],
        "gcps": settings.gcps and file_digest(Path(settings.gcps)).hex(),
    }
    files |= {"stable": file_fingerprint(settings.stable)} if settings.stable else {}
    return combined(settings.model_dump(exclude_defaults=True) | files)
