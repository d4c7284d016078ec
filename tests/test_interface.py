"""The public names, and that `help` on each is enough to use it."""

import inspect
import re
import typing
from pathlib import Path

import pytest
from pydantic import BaseModel

import fbmreg
from fbmreg.records.outcomes import Applied, AssessedProducts, BatchResult, Exported
from fbmreg.records.settings import Settings
from tests.support.pairs import ROOT

FUNCTIONS = [getattr(fbmreg, name) for name in fbmreg.__all__ if name[0].islower()]


@pytest.mark.parametrize("function", [*FUNCTIONS, fbmreg.Solution.to_reference, fbmreg.Solution.to_moving])
def test_a_public_function_types_and_documents_every_argument(function):
    arguments, text = set(inspect.signature(function).parameters) - {"self"}, inspect.getdoc(function)
    assert {*arguments, "return"} == set(function.__annotations__)
    assert arguments <= set(re.findall(r"(?m)^    \**(\w+):", text))
    assert "\nReturns:" in text and "\nRaises:" in text


def test_register_documents_every_setting():
    assert set(Settings.model_fields) <= set(re.findall(r"\w+", fbmreg.register.__doc__.split("Keyword Args:")[1]))


def records_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
        parts = [field.annotation for field in annotation.model_fields.values()]
    else:
        parts = typing.get_args(annotation)
    for part in parts:
        yield from records_in(part)


def test_every_field_of_a_returned_record_is_documented():
    records = set(records_in(fbmreg.Solution | BatchResult | AssessedProducts | Applied | Exported)) - {Settings}
    assert len(records) > 15
    for record in records:
        text = "".join(each.__doc__ or "" for each in record.__mro__ if each.__module__.startswith("fbmreg"))
        assert set(record.model_fields) <= set(re.findall(r"(?m)^ +(\w+)(?: \(.*\))?:", text)), record


def test_every_package_has_a_folder_of_tests():
    package = Path(fbmreg.__file__).parent
    folders = {path.parent.relative_to(package) for path in package.rglob("__init__.py")}
    assert not [folder for folder in folders if not list((ROOT / "tests" / folder).glob("test_*.py"))]
