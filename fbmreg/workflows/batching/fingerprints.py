"""Digests of all that a scene's outputs depend on. They are of contents, so a copy or a move changes nothing."""

import hashlib
import json
from pathlib import Path
from typing import Any

from fbmreg.io.digests import file_digest
from fbmreg.io.products.sources import Source, digest_of
from fbmreg.io.raster.elevation import dem_files
from fbmreg.io.raster.fingerprints import Fingerprint, beyond_contents, digest_text
from fbmreg.records.settings import Settings
from fbmreg.scenes.provenance import file_fingerprint


def combined(*parts: Any) -> str:
    return "sha256:" + hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def image_fingerprint(source: Source) -> str:
    """Of every band that may be matched or written, with a product's metadata and quality band."""
    product = source.product
    if product is None or not product.files:
        with source.open(1) as (raster, _):
            return _as_one(next(source.fingerprints(raster, 1)))
    bands = product.files.values() if product.named_band is None else [product.files[product.named_band]]
    files = dict.fromkeys([*bands, *product.companions])
    # An item is not digested itself, as its addresses are signed anew and its collection grows.
    described = [list(product.bands.values()), product.acquired] if product.item else []
    contents = combined(*(digest_of(file).hex() for file in files), *described)
    beyond = [*(beyond_contents(str(file)) for file in files), *map(file_digest, product.read_too)]
    return _as_one(Fingerprint(contents, digest_text(beyond)))


def settings_fingerprint(settings: Settings) -> str:
    """Without the defaults, so that a release with a new setting does not have every scene done again."""
    files = {
        "mask": settings.mask and _of_file(settings.mask),
        "ref_mask": settings.ref_mask and _of_file(settings.ref_mask),
        "dem": [_of_file(tile) for tile in dem_files(settings.dem)],
        "gcps": settings.gcps and file_digest(Path(settings.gcps)).hex(),
    }
    files |= {"stable": _of_file(settings.stable)} if settings.stable else {}
    return combined(settings.model_dump(exclude_defaults=True) | files)


def inputs_fingerprint(reference: str, settings: Settings) -> str:
    """Of the files that all scenes of a run share. Each task takes it again, so it fetches one band at most."""
    source = Source.of(reference)
    image = None if source.is_mosaic else image_fingerprint(source.with_only(next(iter(source.bands))))
    return combined(image, settings_fingerprint(settings))


def _of_file(path: str) -> str:
    return _as_one(file_fingerprint(path))


def _as_one(fingerprint: Fingerprint) -> str:
    return combined(*fingerprint) if fingerprint.supplement else fingerprint.contents
