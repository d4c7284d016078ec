"""Keeping the signatures and passwords of addresses out of all that we write."""

import re
from pathlib import Path

MARK = "REDACTED"

_NETWORK = re.compile(
    r"(?:https?|ftps?|\b(?:s3|gs|az|oss|postgres(?:ql)?))(?:://|%3A%2F%2F)|/vsi(?:curl|s3|gs|az|adls|oss|swift|webhdfs)"
    r"|\b(?:PG|PLMosaic|PLScenes|EEDAI?|DAAS|NGW|MySQL|MSSQL|ODBC):",
    re.I,
)
_IN_QUOTES = r"""(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_QUOTED = re.compile(rf"([?&/;][\w.-]+=){_IN_QUOTES}")
# GDAL's own options, such as a cookie or a header, may hold spaces. In a message, a colon ends the name.
_OPTIONS = re.compile(r"(/vsicurl(?:_streaming)?(?:\?|/(?![a-z]+://)(?=.*url[=:%])))(.*?)(?=: |\}/|$)", re.I | re.M)
_QUERY = re.compile(r"""(?<=\?)[^\s"{}<>]*[^\s"'{}<>:;,.)]""")  # without the punctuation of a sentence around it
_SEARCH = re.compile(r"(\.(geo)?json|/items/?|/search/?)\?\Z", re.I)
_LOGIN = re.compile(r"(?<=://)[^/?\s]+(?=@)")
_PASSWORD = re.compile(
    rf"((?:password|pwd|api_?key|token|sessionid)\s*=\s*|<(?:UserPwd|Cookie)>)(?!{MARK})(?:{_IN_QUOTES}|[^\s&<]+)", re.I
)
# A secret may have any name, so every value goes but those too short to be one.
_HARMLESS = re.compile(
    r"(?![^=]*(?:key|sig|token|pass|pwd|pin|code|auth|cookie|header|secret))[\w.-]+=(?:\d{0,5}|true|false)", re.I
)


def redacted(text: str) -> str:
    """The text, with a mark in place of the login and the query's values of any network address in it."""
    if not _NETWORK.search(text):
        return text
    text = _QUOTED.sub(rf"\1{MARK}", text)
    text = _OPTIONS.sub(lambda options: options[1] + _parameters(options[2]), text)
    text = _QUERY.sub(_query, text)
    return _PASSWORD.sub(rf"\1{MARK}", _LOGIN.sub(MARK, text))


def is_redacted(name: str) -> bool:
    """Whether a stored address has lost its secrets."""
    return MARK in name and bool(_NETWORK.search(name))


def without_query(name: str) -> str:
    """What stays the same when an address is signed anew. Other names are unchanged."""
    has_query = _NETWORK.search(name) and "/vsicurl?" not in name
    return re.sub(r"\?[^#]*", "", redacted(name)) if has_query else redacted(name)


def base_name(name: str) -> str:
    """The last part of a path or an address, without any query."""
    return Path(without_query(name)).name


def _query(found: re.Match[str]) -> str:
    """The id that names one item of a search is no secret, and is all that tells the item from the others."""
    query, mark, item_id = found[0].rpartition("#")
    is_item = query and _SEARCH.search(found.string, 0, found.start()) and re.fullmatch(r"[\w.~%-]+", item_id)
    return _parameters(query) + mark + item_id if is_item else _parameters(found[0])


def _parameters(query: str) -> str:
    return "&".join(map(_parameter, query.split("&")))


def _parameter(text: str) -> str:
    name, _, value = text.partition("=")
    is_named = value.strip("=") and re.fullmatch(r"[\w.\[\]$-]+", name)  # GDAL also takes ":" and "%3D" for "="
    return text if _HARMLESS.fullmatch(text) else f"{name}={MARK}" if is_named else MARK
