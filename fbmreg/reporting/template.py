"""Filling the templates. Every value is escaped, and a page's policy allows its one script and no request."""

from __future__ import annotations

import base64
import hashlib
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from fbmreg.redaction import redacted

REFUSED_MARK = '<meta name="fbmreg" content="refused">'  # in the head of a page that has no solution beside it


def fill(name: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("fbmreg.reporting"),
        autoescape=True,
        finalize=lambda value: redacted(value) if type(value) is str else value,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = _figure
    script = (files("fbmreg.reporting") / "templates/swipe.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(name).render(values, script=script, digest=digest, refused_mark=REFUSED_MARK)


def _figure(value: float) -> str:
    """Two significant digits, with no exponent."""
    exponent = int(f"{value:.1e}".split("e")[1])
    return f"{value:.{max(1 - exponent, 0)}f}"
