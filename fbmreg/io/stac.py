"""The JSON of STAC items and item collections. One item of a collection is named `found.json#its-id`."""

import json
import os
import re
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit
from urllib.request import url2pathname

from fbmreg.errors import InputError
from fbmreg.io.addresses import WEB, Address, fetch, server_version
from fbmreg.io.archives import File, file_named
from fbmreg.io.digests import version_of
from fbmreg.io.limits import MOST_ITEMS, MOST_STAGE_BYTES
from fbmreg.io.paths import is_remote, split_item, starting_from
from fbmreg.io.text import decoded, read_bytes

_JSON = re.compile(r".*\.(geo)?json", re.I)
_API = re.compile(r".*/(items(/[^/]+)?|search)/?")
_REMEMBERED_S = 600  # that the tasks of a run share a search, whose server gives it no version
_REMEDY = "give a STAC item, or the result of a search that found some"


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
        own = (_link(self.content, "self") or {}).get("href", "")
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
    if (found := _collection(source, is_of_many=wanted is not None)) is None:
        return None
    items = found.first_page if wanted in found.first_page else found.items
    if wanted is None and len(items) > 1:
        example = _name_of(source, next(iter(items)))
        raise InputError(f"{source}: holds {len(items)} items; name one, as {example}, or give it to batch or track")
    chosen = next(iter(items.values())) if wanted is None else items.get(wanted, [])
    if len(chosen) != 1:
        raise InputError(f"{source}: has {len(chosen)} items with the id {wanted}; name one that it holds once")
    return chosen[0]


def with_items_listed(names: Iterable[str]) -> list[str]:
    """With the items of each collection in its place, from all of its pages."""
    _read_collection.cache_clear()  # a search may find other items now
    return [each for name in names for each in _listed(name)]


def _listed(name: str) -> list[str]:
    try:
        found = _collection(name, is_of_many=True) if split_item(name)[1] is None else None
    except InputError:  # its own task will say so
        return [name]
    if found is None or "features" not in found.content:
        return [name]
    for repeated, items in found.items.items():
        if len(items) > 1:
            raise InputError(f"{name}: has {len(items)} different items with the id {repeated}; keep one")
    return [_name_of(name, each) for each in found.items]


def _name_of(source: str, item_id: str) -> str:
    return f"{source}#{quote(item_id, safe='')}"


@dataclass(frozen=True)
class _Collection:
    """An item, or the first page of a search. Items are kept by their ids, under which a faulty one has several."""

    source: str
    content: dict[str, Any]

    @cached_property
    def first_page(self) -> dict[str, list[Item]]:
        return _by_id(_items_on(self.source, self.content))

    @cached_property
    def items(self) -> dict[str, list[Item]]:
        items = [item for source, page in _pages(self.source, self.content) for item in _items_on(source, page)]
        if not items:
            raise InputError(f"{self.source}: holds no items; {_REMEDY}")
        return _by_id(items)


def _by_id(items: list[Item]) -> dict[str, list[Item]]:
    found: dict[str, list[Item]] = {}
    for item in items:
        same_id = found.setdefault(item.id, [])
        if all(each.content != item.content for each in same_id[:2]):  # pages may overlap
            same_id.append(item)
    return found


def _items_on(source: str, page: dict[str, Any]) -> list[Item]:
    features = page.get("features", [page])
    if not all(isinstance(each, dict) and isinstance(each.get("assets"), dict) for each in features):
        raise InputError(f"{source}: not all of its features have assets; {_REMEDY}")
    return [Item(source, each) for each in features]


def _pages(source: str, page: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each page of a search, with where it was read."""
    first, count, followed = source, 0, set()
    while True:
        yield source, page
        count += len(page.get("features", ()))
        link = _link(page, "next")
        if not (link and page.get("features")) or count == _matched(page) or json.dumps(link) in followed:
            return
        if count >= MOST_ITEMS:
            raise InputError(f"{first}: goes on past {MOST_ITEMS:,} items; narrow the search")
        followed.add(json.dumps(link))
        try:
            source, page = _next_page(source, link)
        except InputError as error:
            cause = f"has a next page that cannot be read ({str(error).partition('; ')[0]})"
            remedy = "save all pages of the search as one file, or remove its next link to take just these items"
            raise InputError(f"{first}: {cause}; {remedy}") from None


def _next_page(source: str, link: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    href = link["href"]
    if WEB.match(source) or WEB.match(href):
        source = urljoin(source, href)
        if link.get("merge"):
            raise InputError("it needs the search's own request")
        method = "POST" if str(link.get("method")).upper() == "POST" else "GET"
        raw = fetch(source, MOST_STAGE_BYTES, method, json=link.get("body"))
    else:
        source = starting_from(Path(source).parent, href)
        raw = read_bytes(Path(source), MOST_STAGE_BYTES)
    page = _parsed(raw, source)
    if not isinstance(page, dict) or not isinstance(page.get("features"), list):
        raise InputError(f"{source} is no page of a search")
    return source, page


def _link(content: dict[str, Any], relation: str) -> dict[str, Any] | None:
    links = content.get("links")
    sound = [each for each in links if isinstance(each, dict)] if isinstance(links, list) else []
    return next((each for each in sound if each.get("rel") == relation and isinstance(each.get("href"), str)), None)


def _matched(page: dict[str, Any]) -> object:
    """How many items the whole search has, if it says. Some servers give a next link even on the last page."""
    context = page.get("context")
    return page.get("numberMatched", context.get("matched") if isinstance(context, dict) else None)


def _collection(source: str, is_of_many: bool) -> _Collection | None:
    """None if it is not STAC. `is_of_many` says that it may be asked for again and again, once for each item."""
    if not WEB.match(source):
        is_json = _JSON.fullmatch(source) and os.path.isfile(source)  # noqa: PTH113  (never raises)
        return _read_collection(source, version_of(Path(source))) if is_json else None
    path = urlsplit(source).path
    if not (_JSON.fullmatch(path) or _API.fullmatch(path)):
        return None
    version = server_version(source) if _JSON.fullmatch(path) else None
    return _read_collection(source, version or (time.time() // _REMEMBERED_S if is_of_many else object()))


@lru_cache(4)
def _read_collection(source: str, version: object) -> _Collection | None:
    raw = fetch(source, MOST_STAGE_BYTES) if WEB.match(source) else read_bytes(Path(source), MOST_STAGE_BYTES)
    if not isinstance(content := _parsed(raw, source), dict):
        return None
    if content.get("type") in ("Catalog", "Collection"):
        raise InputError(f"{source}: is a STAC {content['type']}, which only links to items; {_REMEDY}")
    is_item = "features" not in content and bool({"stac_version", "assets"} & content.keys())
    return _Collection(source, content) if is_item or isinstance(content.get("features"), list) else None


def _parsed(raw: bytes, source: str) -> Any:
    text = decoded(raw, source)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid JSON ({error}); give a STAC item as it was saved") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs) and (key := next((key for key, value in pairs if content[key] != value), None)):
        raise ValueError(f"{key} is given twice")
    return content
