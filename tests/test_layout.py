"""Bounds that keep the package readable."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

from support import ROOT

MODULES = [path for path in (ROOT / "dtl_dist").rglob("*.py") if not path.name.startswith("__")]


def test_no_folder_is_a_heap():
    sizes = Counter(path.parent.name for path in MODULES)
    assert {name for name, size in sizes.items() if size > 14} <= {"geometry"}


def test_few_annotations_say_nothing():
    """An alias of ``Any`` counts as that."""
    nodes = [node for path in MODULES for node in ast.walk(ast.parse(path.read_text()))]
    found = [getattr(node, "annotation", None) or getattr(node, "returns", None) for node in nodes]
    annotations = [ast.unparse(annotation) for annotation in found if annotation]
    vague = [text for text in annotations if re.search(r"\b(Any|Data|Handle|Record|Options)\b", text)]
    assert len(vague) < 0.08 * len(annotations)
    print(len(vague), len(annotations))


def _imports(path):
    """Those that run, also inside functions. A name may be a module, or something in one."""
    tree = ast.parse(path.read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            node.body = []
    found = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    return {name for node in found for alias in node.names for name in (node.module, f"{node.module}.{alias.name}")}


def test_no_import_runs_in_a_circle():
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in MODULES}
    TopologicalSorter({name: _imports(path) & names.keys() for name, path in names.items()}).prepare()


def test_no_class_name_is_used_for_two_things():
    classes = [node for path in MODULES for node in ast.parse(path.read_text()).body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(node.name.lstrip("_") for node in classes).items() if count > 1] == []


def test_what_another_module_imports_has_a_docstring():
    imported = {name.rpartition(".")[2] for path in MODULES for name in _imports(path)}
    nodes = [node for path in MODULES for node in ast.parse(path.read_text()).body]
    shared = [node for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name in imported]
    assert {node.name for node in shared if not ast.get_docstring(node)} <= {"DTLRegressor", "DTLClassifier"}
