"""The package's shape: its layers, its quiet import, and what it promises to keep."""

import argparse
import ast
import re
import subprocess
import sys
from pathlib import Path

import make_api

import jaxrm
from jaxrm import _cli
from jaxrm._files import flags

SOURCE = Path(jaxrm.__file__).parent
PROMISES = Path(__file__).with_name("fixtures") / "public.txt"
LAYERS = [
    "_compat",
    "_core _plots",
    "_data",
    "_model priors likelihoods markets",
    "_inference",
    "_planning",
    "_policies planners baselines",
    "_simulation",
    "_files",
    "_pricing",
    "_cli __main__ __init__",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name.split(".") for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), each.name] for each in node.names)


def test_imports_point_one_way():
    for path in SOURCE.rglob("*.py"):
        own = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for package, *rest in imports(path):
            assert package != "jaxopt" or path.name == "solver.py", path
            if package == "jaxrm" and rest and rest[0] in DEPTH:
                assert DEPTH[rest[0]] <= DEPTH[own], f"{path} imports {rest[0]}"


def test_devices_are_told_apart_in_one_place_on_the_host_and_one_in_traced_code():
    def modules_with(pattern):
        paths = (x for x in SOURCE.rglob("*.py") if re.search(pattern, x.read_text("utf-8")))
        return {path.relative_to(SOURCE).as_posix() for path in paths}

    assert modules_with(r"\.platform\b|default_backend|jax_platforms") == {"_core/devices.py"}
    assert modules_with(r"\b_FIXED\b") == {"_core/loops.py"}
    assert modules_with(r"either\(") == {
        "_core/loops.py",
        "_core/kernels.py",
        "_planning/lp/solve.py",
    }


def test_importing_is_silent_and_changes_no_setting():
    code = """
import sys, jaxrm
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
from jaxrm import *
assert before.items() <= jax.config.values.items()
"""
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def promises():
    yield from (name + make_api.arguments(thing) for name, thing in make_api.public())
    yield from (f"Pricer({keyword}=)" for keyword in flags.KEYWORDS)
    for kind in make_api.RETURNED:
        fields = (f"{kind.__name__}.{name}" for name in kind.__annotations__ if name[0] != "_")
        yield from set(fields) - make_api.INTERNAL
    (commands,) = (
        a for a in _cli.build_parser()._actions if isinstance(a, argparse._SubParsersAction)
    )
    for name, parser in commands.choices.items():
        for action in parser._actions:
            yield f"jaxrm {name} {' '.join(action.option_strings) or action.dest}"


def test_simulating_does_not_wait_for_libraries_that_it_may_not_use():
    code = "import sys, jaxrm; jaxrm.simulate, jaxrm.ts_dynamic(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "optax", "jaxopt", "matplotlib"} & set(loaded)


def test_public_names_arguments_and_flags():
    """Nothing is exported by accident. To accept names, run this with PYTHONPATH=docs."""
    assert sorted(promises()) == PROMISES.read_text("utf-8").splitlines()


def test_no_module_imports_anothers_private_name():
    for path in SOURCE.rglob("*.py"):
        for *module, name in imports(path):
            is_module = SOURCE.parent.joinpath(*module, name).with_suffix(".py").exists()
            is_package = SOURCE.parent.joinpath(*module, name).is_dir()
            assert is_module or is_package or not name.startswith("_") or name.endswith("__"), path


if __name__ == "__main__":
    PROMISES.write_text("".join(f"{line}\n" for line in sorted(promises())), "utf-8")
