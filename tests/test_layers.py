import ast
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import jaxepi
from jaxepi import schemes

LAYERS = [
    *("cli", "studies", "inference", "analysis", "engine.__init__", "engine.simulation", "engine.single_path"),
    *(
        "engine.queries",
        "engine.ensemble",
        "engine.result_builder",
        "engine.gradients",
        "engine.differentiable",
        "engine.smoothness",
        "engine.pointwise",
    ),
    *("engine.accuracy", "engine.execution", "engine.planning", "engine.backends", "engine.kernel"),
    *("results", "formats", "schemes", "dynamics", "model", "tables", "batches", "loading", "memory", "errors"),
    "aliases",
]
PACKAGE = Path(jaxepi.__file__).parent
MODULES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def nodes(module):
    return ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))


def imports(module):
    """The package's own modules that it names anywhere, also inside functions and for type checkers."""
    for node in nodes(module):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in (name.removeprefix("jaxepi.") for name in names if name.startswith("jaxepi.")):
            parent = name.rpartition(".")[0]
            guesses = name, f"{name}.__init__", parent, f"{parent}.__init__"
            if name != "__version__":
                yield next(guess for guess in guesses if guess in MODULES)


def layer(module):
    return next(i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


def test_imports_run_down_the_layers_and_never_in_a_circle():
    graph = {module: set(imports(module)) for module in MODULES if not module.startswith("__")}
    assert len(graph) > 50
    for module, imported in graph.items():
        assert all(layer(other) >= layer(module) for other in imported), module
    TopologicalSorter(graph).prepare()


def test_the_layers_above_the_engine_use_only_its_interface():
    used = {
        (module, other)
        for module in MODULES
        if not module.startswith(("engine.", "__"))
        for other in imports(module)
        if other.startswith("engine.")
    }
    assert {other for _, other in used} == {"engine.__init__"}, sorted(used)


def test_solve_the_elasticities_and_the_fit_share_one_differentiable_path():
    def callers(name):
        return {
            module
            for module in MODULES
            for node in nodes(module)
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[0] == name
        }

    assert {".".join(module.split(".")[:2]) for module in callers("DifferentiablePath")} == {
        "engine.single_path",
        "engine.gradients",
        "studies.sensitivity",
    }


def tells_schemes_apart(node):
    """Whether the code tests a scheme's class, or compares something with a scheme's name."""
    classes = {kind.__name__ for kind in [*schemes.BY_NAME.values(), schemes.CountScheme]}
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
        return bool(classes & set(re.findall(r"\w+", ast.unparse(node.args[1]))))
    if isinstance(node, ast.Compare):
        texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
        return bool(texts & set(schemes.BY_NAME) or re.search(r"scheme\.name|type\(\S*scheme\)", ast.unparse(node)))
    return False


def test_a_scheme_is_known_only_by_what_it_declares():
    for example in ("isinstance(scheme, SSA | Euler)", "name in ('ssa', 'rk4')", "scheme.name == other"):
        assert tells_schemes_apart(ast.parse(example, mode="eval").body)
    found = [
        f"{module}: {ast.unparse(node)}"
        for module in MODULES
        if not module.startswith("schemes.")
        for node in nodes(module)
        if tells_schemes_apart(node)
    ]
    assert found == []


def test_no_name_stands_for_two_classes():
    homes = defaultdict(list)
    for module in MODULES:
        for node in nodes(module):
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_untyped_values_have_names_that_say_what_they_are():
    users = {module for module in MODULES for node in nodes(module) if getattr(node, "id", None) == "Any"}
    assert users == {"aliases"}


def test_the_language_needs_no_jax():
    code = "import sys, jaxepi; jaxepi.load('seir'); print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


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


def test_a_likelihood_starts_without_the_imports_that_only_a_fit_needs():
    code = "import sys; from jaxepi import loglik; print({'scipy.stats', 'scipy.optimize'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_loading_leaves_the_garbage_collector_as_it_was():
    script = """
import gc, jaxepi
frozen = gc.get_freeze_count()
jaxepi.ModelError
assert gc.isenabled() and gc.get_freeze_count() == frozen
gc.freeze()
jaxepi.Model
assert gc.isenabled() and gc.get_freeze_count() > 1000
gc.disable()
jaxepi.load
assert not gc.isenabled()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
