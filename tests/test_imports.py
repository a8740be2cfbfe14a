import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "brainseg_torch"


def import_graph(package):
    """Each module's imports of the package's own modules, those inside functions included."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import."
                targets = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {each if each in files else node.module for each in targets}
    return {name: imports & files.keys() for name, imports in graph.items()}


def test_no_modules_import_each_other():
    TopologicalSorter(import_graph(PACKAGE)).prepare()


def test_a_cycle_through_a_function_is_found(tmp_path):
    (package := tmp_path / "p").mkdir()
    (package / "a.py").write_text("from p.b import late")
    (package / "b.py").write_text("def late():\n    from p import a")
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph(package)).prepare()
