"""The manual's examples run, its links lead somewhere, and its reference is current."""

import doctest
import inspect
import re
from pathlib import Path

import make_api
import pytest

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
EXAMPLES = {
    name: code
    for name, page in PAGES.items()
    if (code := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), flags=re.M | re.S))
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run(name, tmp_path, monkeypatch, request):
    if name == "models.md":
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in EXAMPLES[name]:
        exec(compile(block, name, "exec"), namespace)


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name, thing in make_api.public():
        if inspect.isclass(thing) or inspect.isfunction(thing):
            names = dict(vars(inspect.getmodule(thing)))
            runner.run(
                doctest.DocTestParser().get_doctest(thing.__doc__ or "", names, name, None, None)
            )
    assert (runner.failures, runner.tries > 10) == (0, True)


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target, anchor in re.findall(
        r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", PAGES[name].read_text("utf-8")
    ):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), flags=re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_is_current():
    assert make_api.PAGE.read_text("utf-8") == make_api.page(), "run python docs/make_api.py"
