"""The JSON of STAC items and item collections. One item of a collection is named `found.json#its-id`."""

import json
import os
import re
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit
from urllib.request import url2pathname

from fbmreg.errors import InputError
from fbmreg.io.addresses import WEB, Address, fetch
from fbmreg.io.archives import File, file_named, version_of
from fbmreg.io.limits import MOST_STAGE_BYTES
from fbmreg.io.paths import is_remote, split_item, starting_from
from fbmreg.io.text import decoded, read_text

_JSON = re.compile(r".*\.(geo)?json", re.I)
_API = re.compile(r".*/(items(/[^/]+)?|search)/?")
_REMEMBERED_S = 60  # a run asks for one item several times


@dataclass(frozen=True)
class Item:
    """One item, and the file or address that it was read from."""

    source: str
    content: dict[str, Any]

    @property
    def id(self) -> str:
        return str(self.content.get("id") or Path(urlsplit(self.source).path).stem)

    def locate(self, href: str) -> File | Address | None:
        """An asset's file. None if it should be on this machine, and is not."""
        if WEB.match(self.source):
            href = urljoin(self.source, href)
            return Address(href) if re.match(r"(https?|s3|gs|az)://", href, re.I) else None  # never our own files
        if is_remote(href):
            return Address(href)
        local = url2pathname(urlsplit(href).path) if href.lower().startswith("file:") else href
        links = (each for each in self.content.get("links") or () if isinstance(each, dict))
        own = next((str(each.get("href")) for each in links if each.get("rel") == "self"), "")
        folders = [Path(self.source).parent, Path(self.source).parent / own.rpartition("/")[0]]
        for name in (starting_from(folder, each) for folder in folders for each in (local, unquote(local))):
            if (file := file_named(name)) is not None and (file.is_file() or file.is_dir()):
                return file
        return Address(urljoin(own, href)) if WEB.match(own) and not os.path.isabs(local) else None  # noqa: PTH117


def item_named(name: str) -> Item | None:
    """The one item that a name stands for. None if it is not STAC.

    Raises:
        InputError: It is a collection of several, has no such item, or is not sound.
    """
    source, wanted = split_item(name)
    if (items := _items(source)) is None:
        return None
    chosen = [item for item in items if wanted is None or item.id == wanted]
    if len(chosen) == 1:
        return chosen[0]
    if wanted is None:
        example = _name_of(items[0])
        raise InputError(f"{source}: holds {len(items)} items; name one, as {example}, or give it to batch or track")
    raise InputError(f"{source}: has {len(chosen)} items with the id {wanted}; name one that it holds once")


def with_items_listed(names: Iterable[str]) -> list[str]:
    """With the items of each collection in its place."""
    return [each for name in names for each in _listed(name)]


def _listed(name: str) -> list[str]:
    try:
        content = _content(name) if split_item(name)[1] is None else None
    except InputError:  # its own task will say so
        return [name]
    if not isinstance(content, dict) or "features" not in content or (items := _items(name)) is None:
        return [name]
    for repeated, count in Counter(item.id for item in items).items():
        if count > 1 and len({json.dumps(item.content) for item in items if item.id == repeated}) > 1:
            raise InputError(f"{name}: has {count} different items with the id {repeated}; keep one")
    return list(map(_name_of, items))


def _name_of(item: Item) -> str:
    return f"{item.source}#{quote(item.id, safe='')}"


def _items(source: str) -> list[Item] | None:
    if not isinstance(content := _content(source), dict):
        return None
    if content.get("type") in ("Catalog", "Collection"):
        raise InputError(
            f"{source}: is a STAC {content['type']}, which only links to items; give an item or a search's"
        )
    features = content.get("features", [content])
    if not isinstance(features, list) or not ("features" in content or {"stac_version", "assets"} & content.keys()):
        return None
    if not features or not all(isinstance(each, dict) and isinstance(each.get("assets"), dict) for each in features):
        cause = "not all of its features have assets" if features else "holds no items"
        raise InputError(f"{source}: {cause}; give a STAC item, or the saved result of a search that found some")
    distinct = [
        each for at, each in enumerate(features) if each not in features[max(at - 200, 0) : at]
    ]  # pages overlap
    return [Item(source, each) for each in distinct]


def _content(source: str) -> Any:
    """None if it is not named as JSON is."""
    if WEB.match(source):
        path = urlsplit(source).path
        return _parsed(source, time.time() // _REMEMBERED_S) if _JSON.fullmatch(path) or _API.fullmatch(path) else None
    return _parsed(source, version_of(Path(source))) if _JSON.fullmatch(source) and os.path.isfile(source) else None  # noqa: PTH113


@lru_cache(4)
def _parsed(source: str, version: object) -> Any:
    if WEB.match(source):
        text = decoded(fetch(source, MOST_STAGE_BYTES), source, "latin-1")
    else:
        text = read_text(Path(source), MOST_STAGE_BYTES, "latin-1")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid JSON ({error}); give a STAC item as it was saved") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs) and (key := next((key for key, value in pairs if content[key] != value), None)):
        raise ValueError(f"{key} is given twice")
    return content
