"""Imports follow the layers of CONTRIBUTING.md, and a name stands for one thing."""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import dcp_jax

LAYERS = [
    "errors io xla native",
    "grid primal duals proofs kinks gaps operators limits completion",
    "verify",
    "cases loads datasets",
    "formulation certificates",
    "newton solvers tightening",
    "infeasibility dispatch optimum",
    "predictor proxy runs training",
    "studies report evaluation cli __init__ __main__",
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts.split()}
ROOT = Path(dcp_jax.__file__).parent
NODES = [
    (path.relative_to(ROOT).parts[0].removesuffix(".py"), node)
    for path in ROOT.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text()))
]


def imports():
    """For each part of the package, the others that it imports, inside a function or not."""
    found = defaultdict(set)
    for part, node in NODES:
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"a relative import in {part}"
            names = [f"{getattr(node, 'module', '')}.{x.name}".strip(".") for x in node.names]
            found[part] |= {x.split(".")[1] for x in names if x.startswith("dcp_jax.")} - {part}
    return found


def test_no_part_imports_from_a_later_layer_or_in_a_circle():
    graph = imports()
    assert not [(a, b) for a, used in graph.items() for b in used if LEVEL[b] > LEVEL[a]]
    assert set(TopologicalSorter(graph).static_order()) <= LEVEL.keys()


def test_the_checks_share_no_code_with_what_they_check():
    assert imports()["verify"] <= {"errors", "grid", "duals", "primal", "proofs"}


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in NODES if isinstance(node, ast.ClassDef))
    assert {name for name, count in names.items() if count > 1} == {"Options"}  # of each command
