"""Imports run one way: down the table of docs/method.md, and in no circle."""

import ast
import graphlib
import re
from importlib.util import resolve_name

from problems import ROOT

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
