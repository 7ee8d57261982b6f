"""Rules of the source that `lint-imports` does not check."""

import ast
import collections
import graphlib
from pathlib import Path

import grimp
import pytest

import pysurvdp

ROOT = Path(pysurvdp.__file__).parent


def test_no_import_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("pysurvdp", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports).prepare()
    imports["pysurvdp.results.estimates.estimates"].remove("pysurvdp.output.report")
    graphlib.TopologicalSorter(imports).prepare()


def private_names(source):
    """The private names that some source defines, and those that it reaches for in other objects and modules."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name) | ast.alias(name=name):
                used.add(name)
            case ast.Call(func=ast.Name(id="getattr" | "setattr"), args=[_, ast.Constant(value=name), *_]):
                used.add(name)
    return [{name for name in names if name[0] == "_" and name[-1] != "_"} for names in (defined, used)]


def trespasses(packages):
    """Each package's uses of private names that only other packages define."""
    names = {package: private_names(source) for package, source in packages.items()}
    ours = set().union(*(defined for defined, _ in names.values()))
    return {package: found for package, (defined, used) in names.items() if (found := used & ours - defined)}


def test_no_package_reaches_into_another():
    packages = {}
    for path in ROOT.rglob("*.py"):
        package = path.relative_to(ROOT).parts[0]
        packages[package] = packages.get(package, "") + path.read_text(encoding="utf-8")
    assert trespasses(packages) == {}
    packages["cli"] += "\nfit._fitted = None\nprint(getattr(estimates, '_predicted'))\n"
    assert trespasses(packages) == {"cli": {"_fitted", "_predicted"}}


def compared_texts(source):
    """The strings that some source compares with, keeps in a constant, or looks a model up by."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Compare() | ast.MatchValue() | ast.Call(func=ast.Name(id="find_model" | "specify")):
                parts = ast.walk(node)
            case ast.Assign(value=ast.Constant() | ast.Tuple() | ast.Set() as value):
                parts = ast.walk(value)
            case _:
                continue
        found |= {part.value for part in parts if isinstance(part, ast.Constant)}
    return found


def files_that_ask_for(names):
    sources = {
        path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py")
    }
    return {file for file, source in sources.items() if compared_texts(source) & names}


def test_no_file_asks_for_a_latent_model_by_name():
    for source in ('MODEL = "threshold"', 'fit.model in ("dp", "threshold")', 'find_model("threshold", 2)'):
        assert "threshold" in compared_texts(source)
    # Maps have an option of that name.
    assert files_that_ask_for({"threshold", "adaptive"}) <= {"bridge/maps.py", "output/maps.py"}


def test_only_direct_estimators_know_one_measure_of_poverty_from_another():
    names = {"poverty_gap", "poverty_severity", "gini", "quintile_share", "theil", "mld", "quantile"}
    assert {file for file in files_that_ask_for(names) if not file.startswith("design/")} == set()


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py"))
    names = [node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert len(names) > 100
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []
