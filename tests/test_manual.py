"""The README and the docs run, link to what exists, and every public name is documented."""

import inspect
import re
import sys
import types
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
PACKAGES = ["", ".cutters", ".data", ".experiments", ".lightning", ".linear", ".methods", ".prox", ".sklearn"]
PACKAGES += [".losses", ".optim", ".pruning"]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("manual")
    monkeypatch.setitem(sys.modules, "manual", module)
    for number, block in enumerate(code(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (
                link
            )


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_has_a_docstring(package):
    module = import_module(f"torchfb{package}")
    named = {name: getattr(module, name) for name in module.__all__}
    texts = {name: thing.__doc__ for name, thing in named.items()}
    for name, owner in named.items():
        for base in getattr(owner, "__mro__", ()):
            for key, member in vars(base).items() if base.__module__.startswith("torchfb") else ():
                public = key[0] != "_" and key not in getattr(owner, "__dataclass_fields__", ())
                if public and (inspect.isfunction(member) or isinstance(member, property)):
                    # An override may rely on the contract in a base class of ours, but not on torch's text.
                    texts[f"{name}.{key}"] = texts.get(f"{name}.{key}") or member.__doc__
    assert [name for name, text in texts.items() if not text] == []
