import ast
import subprocess
import sys
from pathlib import Path

import jaxepi

LAYERS = [
    "cli",
    "studies",
    "catalog",
    "analysis",
    "engine",
    "results",
    "formats",
    "schemes",
    "model",
    "tables",
    "errors",
]
PACKAGE = Path(jaxepi.__file__).parent


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        names = [name for name in names if name != "jaxepi.__version__"]
        yield from ([*name.split("."), "the top"][1] for name in names if name.split(".")[0] == "jaxepi")


def test_imports_run_down_the_layers():
    files = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.stem == "errors"]
    assert len(files) > 50
    for path in files:
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        assert set(imported_layers(path)) <= set(LAYERS[own:]), path


def test_every_public_name_loads_and_no_global_setting_changes():
    script = """
import jax, matplotlib
before = dict(jax.config.values), matplotlib.rcParams.copy()
import jaxepi
assert all(getattr(jaxepi, name) for name in jaxepi.__all__)
result = jaxepi.simulate(jaxepi.load("seir"), t_end=1, scheme="euler")
assert result.mean.dtype == "float64" and jax.numpy.zeros(1).dtype == "float32"
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert dict.__eq__(matplotlib.rcParams, before[1])
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_run_starts_without_the_slow_imports():
    """They load while the first kernel compiles."""
    code = "import sys; from jaxepi import load, simulate; print({'pandas', 'scipy', 'xarray'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
