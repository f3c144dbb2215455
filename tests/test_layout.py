"""The package's layers, and its use of JAX."""

import ast
import functools
import re
from pathlib import Path

import pytest

import jaxvi

ROOT = Path(jaxvi.__file__).parent
# A module may import from its own layer and from those after it.
LAYERS = [
    {"__init__", "__main__"},
    {"cli", "plot", "problems"},
    {"traffic", "markets", "games", "design", "diagnostics"},
    {"_follow", "_solutions", "_solve", "_structure", "_sweep", "extend"},
    {"solvers"},
    {"core"},
    {"sets", "terms"},
    {"numerics"},
    {"linear"},
    {"_jax"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
FILES = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py"))


@functools.cache
def nodes(path):
    tree = ast.parse((ROOT / path).read_text(encoding="utf-8"))
    return [n for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom | ast.Attribute)]


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way():
    upward = [
        f"{path} imports {'.'.join(name)}"
        for path in FILES
        for name in imports(path)
        if name[0] == "jaxvi"
        and name[1:] not in ([], ["__version__"])
        and DEPTH[name[1]] < DEPTH[path.parts[0].removesuffix(".py")]
    ]
    assert upward == []


def test_imports_run_one_way_inside_traffic():
    def depth(part):  # the top level is 0
        return {"files": 1, "solvers": 2, "paths": 3, "model": 4}.get(part, 0)

    upward = [
        f"{path} imports {'.'.join(name)}"
        for path in FILES
        for name in imports(path)
        if path.parts[0] == "traffic"
        and name[:2] == ["jaxvi", "traffic"]
        and depth("".join(name[2:3])) < depth(path.parts[1])
    ]
    assert upward == []


def test_only_public_jax_interfaces_are_used():
    for path in FILES:
        for name in imports(path):
            private = name[0] in ("jax", "jaxlib") and any(part[0] == "_" for part in name)
            assert not private and name[0] != "jaxlib", f"{path} imports {'.'.join(name)}"
        assert "jax._" not in (ROOT / path).read_text(encoding="utf-8").replace("jax.__", "")


def uses(path):
    """The dotted names that a file imports, and those that it reaches through `jax`."""
    yield from map(".".join, imports(path))
    for node in nodes(path):
        if isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def test_the_unstable_parts_of_jax_stay_in_one_package():
    unstable = re.compile(r"jax\.(core|extend|interpreters|experimental(?!\.sparse\b|$))\b")
    found = {
        f"{path} uses {name}"
        for path in FILES
        for name in uses(path)
        if path.parts[0] != "_jax" and unstable.match(name)
    }
    assert found == set()


def test_no_code_is_chosen_by_the_default_backend():
    users = {path.as_posix() for path in FILES if "jax.default_backend" in uses(path)}
    assert users == {"_jax/platform.py"}


@pytest.mark.parametrize("name", dir(jaxvi))
def test_every_public_name_loads_and_is_documented(name):
    value = getattr(jaxvi, name)
    assert value.__doc__
    for member in getattr(value, "__all__", ()):
        assert getattr(value, member).__doc__, f"{name}.{member} has no docstring"
