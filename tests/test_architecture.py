"""Imports run one way: down the table of docs/method.md, and in no circle."""

import ast
import graphlib
import re
from importlib.util import resolve_name

import bilby
from problems import HEAVY, ROOT

PACKAGE = ROOT / "bilby_heterodyne"


def imports():
    """Each module, and the package's own modules that it imports."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
        if not path.name.startswith("__")
    }
    found = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                found[name] |= {base, *(f"{base}.{each.name}" for each in node.names)} & set(found)
    return found


def test_imports_run_one_way():
    table = (ROOT / "docs" / "method.md").read_text().split("## The package")[1]
    rows = re.findall(r"^\| (`.*?) \|", table, flags=re.MULTILINE)
    rank = {part: row for row, text in enumerate(rows) for part in re.findall(r"`(\w+)", text)}
    graph = imports()
    for module in graphlib.TopologicalSorter(graph).static_order():  # Raises on a circle.
        for other in graph[module]:
            assert rank[other.split(".")[1]] <= rank[module.split(".")[1]], (module, other)


def test_the_engine_knows_only_the_protocol():
    for module, others in imports().items():
        if module.split(".")[1] == "smc":
            assert {other.split(".")[1] for other in others} <= {
                "smc",
                "parameters",
                "_support",
            }


def test_the_method_itself_needs_no_bilby():
    assert not [
        p
        for p in PACKAGE.glob("heterodyne/*.py")
        if re.search(r"import bilby|from bilby", p.read_text())
    ]


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield getattr(node, "id", None) or node.attr


def test_no_module_uses_anothers_private_names():
    """Bilby's and Numba's own are exempt, where we subclass theirs."""
    trees = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
    own = {path: set(filter(is_private, defined_names(tree))) for path, tree in trees.items()}
    stock = bilby.gw.GravitationalWaveTransient(HEAVY.interferometers(), HEAVY.generator())
    ours = set().union(*own.values()) - set(dir(stock))
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                assert not [each.name for each in node.names if is_private(each.name)], path
            elif isinstance(node, ast.Attribute):
                assert node.attr not in ours - own[path], (path, node.attr)


def test_every_module_and_class_says_what_it_is_for():
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text())
        for node in [tree, *(each for each in ast.walk(tree) if isinstance(each, ast.ClassDef))]:
            assert (ast.get_docstring(node) or "").split("\n")[0].endswith("."), path


def test_the_tests_mirror_the_package():
    folders = {path.parent.name.lstrip("_") for path in PACKAGE.glob("*/__init__.py")}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == folders | {"released"}
