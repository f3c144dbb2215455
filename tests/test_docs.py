"""Every Python example in the README and the manual runs, and every link leads somewhere."""

import re
import runpy
import shutil
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxvi as vi

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def default_settings():
    """JAX as a reader finds it. These are set globally, since a context would override the page."""
    defaults = {
        "jax_enable_x64": False,
        "jax_numpy_rank_promotion": "allow",
        "jax_numpy_dtype_promotion": "standard",
    }
    before = {name: getattr(jax.config, name) for name in defaults}
    for name, value in defaults.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.slow
@pytest.mark.usefixtures("default_settings")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, example {number}", "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = [vi, vi.problems.networks, *(getattr(vi, name) for name in dir(vi))]
    names = {name for module in modules for name in getattr(module, "__all__", ())}
    assert names - set(re.findall(r"\w+", page)) == set()


def test_the_api_page_lists_every_status_with_its_code():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `([A-Z_]+)` \| (\d+) \|", page, re.M)
    assert listed == [(status.name, str(status.value)) for status in vi.Status]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_columns_of_a_table_have_distinct_names(page):
    for header in re.findall(r"^\|(.*)\|\n\| ?:?--", page.read_text(encoding="utf-8"), re.M):
        names = [name.strip() for name in header.split("|")]
        assert len(set(names)) == len(names), header


def test_the_demo_prints_the_published_equilibrium(capsys):
    runpy.run_path(str(ROOT / "examples" / "cournot.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "36.93251" in printed and "16,384 of 16,384" in printed and "solves a second" in printed
