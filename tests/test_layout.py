"""Bounds that keep the package readable."""

import ast
import re
from collections import Counter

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
