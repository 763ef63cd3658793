"""The package as a whole: its layers, what it imports, and how it installs."""

import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys
import tarfile
from collections import Counter
from pathlib import Path

import pytest

import structops
from structops.structure.declarations import Structured

ROOT = Path(__file__).parents[2]
LAYERS = [
    "support",
    "jit",
    "fft",
    "linalg",
    "structure",
    "solvers",
    "operators",
    "inverse",
    "imaging",
    "timeseries",
    "distributed",
    "api",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("structops/*/**/*.py")
}
DECONVOLUTION = """
import numpy as np, structops
x, kernel = np.sin(np.arange(5000)), 0.8 ** np.arange(60)
assert abs(structops.deconvolve(np.convolve(x, kernel), kernel).x - x).max() < 1e-12
print(structops.__file__)
"""


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES else node.module


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def python(code, **options):
    return run(sys.executable, "-W", "error", "-c", code, **options)


def test_imports_point_down_and_have_no_cycles():
    graph = {
        name: {other for other in imported(tree) if other.startswith("structops")}
        for name, tree in MODULES.items()
    }
    for name, others in graph.items():
        for other in others:
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(name.split(".")[1]), name
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_solvers_ask_an_operator_only_what_it_declares():
    solvers = (
        "structops.solvers.",
        "structops.inverse.least_squares.",
        "structops.inverse.convex.",
    )
    for name, tree in MODULES.items():
        if not name.startswith(solvers):
            continue
        assert not any(other.startswith("structops.operators") for other in imported(tree)), name
        for node in ast.walk(tree):
            assert not (isinstance(node, ast.Name) and node.id in ("getattr", "hasattr")), name
            if isinstance(node, ast.Attribute) and re.match(r"_(?!_|replace$)", node.attr):
                is_own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
                assert is_own or node.attr in vars(Structured), (name, node.attr)


def test_each_class_name_is_used_once():
    trees = MODULES.values()
    names = [n.name for tree in trees for n in ast.walk(tree) if isinstance(n, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_no_docstring_opens_with_a_pronoun():
    """An editor shows a docstring without the name above it."""
    documented = ast.Module | ast.ClassDef | ast.FunctionDef
    for name, tree in MODULES.items():
        for node in ast.walk(tree):
            docstring = isinstance(node, documented) and ast.get_docstring(node)
            assert not re.match(r"(That|Those|These|It|Its|They|Their) ", docstring or ""), name


def test_no_import_is_late():
    for name, tree in MODULES.items():
        imports = [n for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
        assert all(node in tree.body for node in imports), name


def test_one_module_calls_scipy_fft():
    users = [name for name, tree in MODULES.items() if "scipy.fft" in imported(tree)]
    assert users == ["structops.fft.transforms"]


def test_every_export_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in structops.__all__:
        assert getattr(structops, name).__doc__ and f"structops.{name}\n" in reference


def test_importing_loads_nothing_heavy():
    heavy = {"numba", "llvmlite", "pylops", "finufft", "dask"}
    assert python(f"import sys, structops; print(*{heavy} & set(sys.modules))") == ""


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "finufft", None)
    with pytest.raises(ImportError, match=r"finufft.*structops\[nufft\]"):
        structops.NonuniformFourier([0.5], 4)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """What a release is built from, as a git repository of its own."""
    copy = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "structops", copy / "structops", ignore=lambda *_: ["__pycache__"])
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    identity = ("-c", "user.name=test", "-c", "user.email=test@localhost")
    for command in (["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "Source"]):
        run("git", *command, cwd=copy)
    return copy


def install(requirement, target):
    options = ("--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target")
    run(sys.executable, "-m", "pip", "install", *options, target, requirement)
    assert (target / "structops" / "py.typed").exists()


def check_deconvolution(target, **environment):
    environment = os.environ | {"PYTHONPATH": str(target)} | environment
    assert Path(python(DECONVOLUTION, cwd=target.parent, env=environment)).is_relative_to(target)


def test_the_wheel_works_where_no_cache_can_be_written(source, tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        assert any(name.endswith("structops/py.typed") for name in sdist.getnames())
    target = tmp_path / "site"
    install(next(tmp_path.glob("*.whl")), target)
    # Permissions do not stop root, but a file in the place of each cache directory does.
    for package in target.rglob("__init__.py"):
        (blocked := package.with_name("__pycache__")).touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    check_deconvolution(target, **places)
    assert not list(tmp_path.rglob("*.nbi"))


def test_installing_from_a_git_url(source, tmp_path):
    install(f"git+{source.as_uri()}", tmp_path / "site")
    check_deconvolution(tmp_path / "site")
    assert list(tmp_path.rglob("*.nbi")) or "NUMBA_CACHE_DIR" in os.environ
