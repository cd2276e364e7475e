"""Runs the examples, and the code in the docs. Each checks its own results."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import pytest

import bilevel

PACKAGE = Path(__file__).parents[1]
ROOT = PACKAGE.parents[1]


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_page(page):
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)
    assert blocks
    names = {}
    for block in blocks:
        exec(compile(block, page, "exec"), names)


def test_docstring():
    failed, attempted = doctest.testmod(bilevel)
    assert attempted and not failed


@pytest.mark.parametrize("name", ["tolls", "battery", "regulariser"])
def test_example(name, tmp_path, monkeypatch):
    script, plot = PACKAGE / "examples" / f"{name}.py", tmp_path / "plot.svg"
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), str(plot)])
    runpy.run_path(str(script))
    assert "<svg" in plot.read_text("utf-8")
