"""Filling the templates. Every value is escaped, and a page's policy allows its one script and no request."""

import base64
import hashlib
import re
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from jinja2 import Environment, FileSystemBytecodeCache, PackageLoader, StrictUndefined
from jinja2.bccache import Bucket

from fbmreg.records.text import figure
from fbmreg.redaction import redacted
from fbmreg.reporting.plots import SIZE

REFUSED_MARK = '<meta name="fbmreg" content="refused">'  # in the head of a page that has no solution beside it
_PICTURE = re.compile(r"data:image/\w+;base64,[A-Za-z0-9+/=]*")  # too long to search for addresses


class _Compiled(FileSystemBytecodeCache):
    """Compiling the templates takes longer than drawing a page. They are kept beside Python's own compiled files."""

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


@cache
def _environment() -> Environment:
    # Compiled code depends on these options and on Jinja, and neither is in its own key.
    maker = hashlib.sha256(Path(__file__).read_bytes() + jinja2.__version__.encode()).hexdigest()[:10]
    environment = Environment(
        bytecode_cache=_Compiled(str(Path(__file__).with_name("__pycache__")), f"template-{maker}-%s.cache"),
        loader=PackageLoader("fbmreg.reporting"),
        autoescape=True,
        finalize=lambda value: redacted(value) if type(value) is str and not _PICTURE.fullmatch(value) else value,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = figure
    environment.globals |= {"size": SIZE, "zip": zip}
    return environment


def fill(name: str, **values: Any) -> str:
    script = (files("fbmreg.reporting") / "templates/page.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return _environment().get_template(name).render(values, script=script, digest=digest, refused_mark=REFUSED_MARK)
