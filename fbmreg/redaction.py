"""Keeping the signatures and passwords of addresses out of all that we write."""

import re
from pathlib import Path

MARK = "REDACTED"

_NETWORK = re.compile(r"\b(?:https?|ftps?|s3|gs|az|oss)://|/vsi(?:curl|s3|gs|az|adls|oss|swift|webhdfs)|\bPG:", re.I)
_QUERY = re.compile(r"""(?<=\?)[^\s"{}<>]*[^\s"'{}<>:;,.)]""")  # without the punctuation of a sentence around it
_LOGIN = re.compile(r"(?<=://)[^/?\s]+(?=@)")
_PASSWORD = re.compile(r"(?<=password=)(?:'[^']*'|[^\s&]+)", re.I)
# A secret may have any name, so every value goes but those too short to be one.
_HARMLESS = re.compile(r"(?![^=]*(?:key|sig|token|pass|pin|code|auth))[\w.-]+=(?:\d{0,5}|true|false)", re.I)


def redacted(text: str) -> str:
    """The text, with a mark in place of the login and the query's values of any network address in it."""
    if not _NETWORK.search(text):
        return text
    text = _QUERY.sub(lambda query: "&".join(map(_parameter, query[0].split("&"))), text)
    return _PASSWORD.sub(MARK, _LOGIN.sub(MARK, text))


def is_redacted(name: str) -> bool:
    """Whether a stored address has lost its secrets."""
    return MARK in name and bool(_NETWORK.search(name))


def without_query(name: str) -> str:
    """What stays the same when an address is signed anew. Other names are unchanged."""
    return redacted(name).partition("?")[0] if _NETWORK.search(name) and "/vsicurl?" not in name else redacted(name)


def base_name(name: str) -> str:
    """The last part of a path or an address, without any query."""
    return Path(without_query(name)).name


def _parameter(text: str) -> str:
    name, _, value = text.partition("=")
    return text if _HARMLESS.fullmatch(text) else f"{name}={MARK}" if value.strip("=") else MARK
