"""The rules of the layout that import-linter does not check."""

import ast
from collections import defaultdict
from pathlib import Path

import dcmodel as dc

PACKAGE = Path(dc.__file__).parent
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
FOREIGN = {"_getframe", "_replace", "_keep"}
"""Private names of Python and CVXPY."""


def defined(node):
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name
    if isinstance(getattr(node, "ctx", None), ast.Store):
        return getattr(node, "id", None) or getattr(node, "attr", None)
    return None


def test_a_private_name_is_read_only_in_its_own_folder():
    own = defaultdict(set)
    for path, tree in TREES.items():
        own[path.parent] |= set(map(defined, ast.walk(tree)))
    strays = []
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            name = node.name if isinstance(node, ast.alias) else getattr(node, "attr", "")
            private = name.startswith("_") and not name.endswith("__")
            if private and name not in own[path.parent] | FOREIGN:
                strays.append(f"{path.relative_to(PACKAGE)}:{node.lineno} {name}")
    assert not strays


def test_no_file_or_class_shares_its_name():
    places = defaultdict(list)
    for path, tree in TREES.items():
        classes = [node.name for node in tree.body if isinstance(node, ast.ClassDef)]
        for name in [path.name, *classes]:
            places[name].append(str(path.relative_to(PACKAGE)))
    del places["__init__.py"]
    assert not {name: paths for name, paths in places.items() if len(paths) > 1}
