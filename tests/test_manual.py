"""The README and the manual: their code runs and prints what they show, and their links hold."""

import doctest
import re
from dataclasses import fields
from pathlib import Path

import matplotlib
import pytest

import cvxprox
from cvxprox._decomposition.result import DecompositionResult

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in text_of(p)], ids=lambda p: p.name
)
def test_code_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    for optional in re.findall(r"^import (torch|jax)$", text_of(page), re.MULTILINE):
        pytest.importorskip(optional)
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    blocks = BLOCK.findall(text_of(page))
    assert any(shown for _, shown in blocks)
    for code, shown in blocks:
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text_of(page)):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"


def test_the_api_page_has_every_public_name():
    names = {*cvxprox.__all__, *cvxprox.distances.__all__, *cvxprox.atoms.__all__}
    for record in (cvxprox.Result, cvxprox.Iteration, cvxprox.Residuals, DecompositionResult):
        members = [*vars(record), *(field.name for field in fields(record))]
        names |= {name for name in members if not name.startswith("_")}
    assert not names - set(re.findall(r"\w+", text_of(ROOT / "docs" / "api.md")))
