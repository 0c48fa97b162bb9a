"""The rules of CONTRIBUTING.md that a program can check."""

import ast
import inspect
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path
from typing import get_args

import pytest

import fermifast
from fermifast.cli import COMMANDS

ROOT = Path(__file__).parents[1]
PACKAGE = Path(fermifast.__file__).parent
# A module may import from its own entry and from earlier ones. The longest matching name places it.
LAYERS = [
    "errors",
    "_core",
    "runtime",
    "sky",
    # The plain types that readers return.
    "photons.gti",
    "photons.dataset",
    "io",
    "photons",
    "response",
    "model",
    "download",
    "indexing",
    "datasets",
    "simulation",
    "summary",
    "exposure_map",
    "search",
    "photon_index",
    "tasks",
    "variability",
    "biases",
    "comparison",
    # The call `detect`, which joins the search to --max-false and --match.
    "search.detection",
    "figures",
    # The calls that use `detect`, --match or --plot.
    "variability.catalogues",
    "variability.flaring",
    "variability.light_curves",
    "estimators",
    "reporting",
    "demonstration",
    "cli",
    "__main__",
]


def modules():
    """Each module's syntax tree, by its dotted name below the package."""
    paths = (path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")
    return {".".join(p.relative_to(PACKAGE).with_suffix("").parts): ast.parse(p.read_bytes()) for p in paths}


MODULES = modules()


def own_imports(name):
    """The modules of the package that one imports, inside functions too."""
    for node in ast.walk(MODULES[name]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = name.split(".")[: -node.level] + (node.module.split(".") if node.module else [])
            for alias in node.names:
                whole = ".".join([*base, alias.name])
                yield whole if whole in MODULES or not base else ".".join(base)


def foreign_imports(name):
    for node in ast.walk(MODULES[name]):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def layer(name):
    matches = [entry for entry in LAYERS if f"{name}.".startswith(f"{entry}.")]
    assert matches, f"give {name} a place in LAYERS"
    return LAYERS.index(max(matches, key=len))


def test_imports_flow_one_way():
    graph = {name: set(own_imports(name)) for name in MODULES}
    assert "datasets.opening" in graph["photon_index"]
    assert not [(name, other) for name in graph for other in graph[name] if layer(other) > layer(name)]
    TopologicalSorter(graph).prepare()


def test_only_fetch_can_download():
    clients = {"requests", "urllib", "urllib3", "http", "ftplib"}
    assert {name.partition(".")[0] for name in MODULES if clients & set(foreign_imports(name))} == {
        "download"
    }
    users = {name for name in MODULES if any(other.startswith("download") for other in own_imports(name))}
    assert {name for name in users if not name.startswith("download")} == {"cli.fetch"}


def test_every_imported_library_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = {line.partition(">")[0].removeprefix("py") for line in project["dependencies"]}
    used = {library for name in MODULES for library in foreign_imports(name)} - sys.stdlib_module_names
    assert used - {"dask", "distributed", "gammapy"} == declared


def test_help_loads_no_heavy_library():
    code = "import sys; from fermifast.cli import main; main(['--help']); print(*sys.modules)"
    words = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "click" in words and not words & {"numpy", "astropy", "scipy", "matplotlib", "fermifast._core"}


def arguments_of(function):
    names = set()
    for name, parameter in inspect.signature(function, eval_str=True).parameters.items():
        is_open = parameter.kind is parameter.VAR_KEYWORD
        names |= set(get_args(parameter.annotation)[0].__annotations__) if is_open else {name}
    return names


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_is_a_public_function_with_the_same_options(name):
    options = {parameter.name for parameter in import_module(f"fermifast.cli.{name}").command.params}
    assert name in fermifast.__all__
    assert options - arguments_of(getattr(fermifast, name)) == set()


def test_public_names_load_and_are_known_to_type_checkers():
    tree = ast.parse((PACKAGE / "__init__.py").read_bytes())
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    assert {alias.asname for node in block.body for alias in node.names} == set(fermifast.__all__)
    assert all(getattr(fermifast, name).__doc__ for name in fermifast.__all__)


def test_the_citation_has_this_version():
    assert f"\nversion: {fermifast.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
