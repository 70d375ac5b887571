"""Every sentence that can reach a report has a Japanese entry, and no entry is left over."""

import ast
import re
import tomllib
from functools import cache
from string import Formatter

from jinja2 import Environment, nodes

from screening.models.file import SHIPPED, load_model
from screening.report.render import ASSETS, catalogue
from tests.report.nights import oximeter_night
from tests.report.test_wording import text_of

PACKAGE = ASSETS.parents[1]
NEVER_IN_A_REPORT = {"cli", "simulate"}


@cache
def python_templates():
    return [
        (path, node.args[0])
        for path in sorted(PACKAGE.rglob("*.py"))
        if path.relative_to(PACKAGE).parts[0] not in NEVER_IN_A_REPORT
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Message"
    ]


def page_templates():
    for path in sorted(PACKAGE.glob("*/assets/*.html")):
        for call in Environment().parse(path.read_text(encoding="utf-8")).find_all(nodes.Call):
            if getattr(call.node, "name", None) == "Message":
                yield call.args[0].as_const()


@cache
def templates():
    found = [node.value for _, node in python_templates() if isinstance(node, ast.Constant)]
    described = [
        load_model(path).trained_on.description.rstrip(".") for path in SHIPPED.glob("*.model")
    ]
    return list(dict.fromkeys([*found, *page_templates(), *described]))


def placeholders(template):
    """Names and formats, apart from the leading zeros that Japanese dates go without."""
    fields = Formatter().parse(template)
    return {(name, spec.removeprefix("02")) for _, name, spec, _ in fields if name is not None}


def test_templates_are_literals_so_that_they_can_be_found():
    computed = [
        path.name for path, node in python_templates() if not isinstance(node, ast.Constant)
    ]
    assert computed == ["verdict.py"]  # where a model's description is looked up


def test_no_entry_is_missing():
    only_on_the_page = tomllib.loads((ASSETS / "page_errors.toml").read_text(encoding="utf-8"))
    translated = catalogue("ja").keys() | only_on_the_page.keys()
    assert [template for template in templates() if template not in translated] == []


def test_no_entry_is_stale():
    assert sorted(catalogue("ja", for_page=True).keys() - templates()) == []


def test_placeholders_match():
    entries = catalogue("ja").items()
    assert [en for en, ja in entries if placeholders(en) != placeholders(ja)] == []


def test_a_japanese_report_has_no_english_left():
    text = text_of(oximeter_night(models=[], files={}, scored_s=28_800), "ja")
    assert "2025年3月4日 23:30" in text
    assert "中等症" in text
    english = set(re.findall("[A-Za-z]{4,}", text.replace("No signal", "")))
    assert english <= {"apnea", "screening", "JavaScript"}
