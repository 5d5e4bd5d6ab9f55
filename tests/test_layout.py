"""The package's imports point one way, and what an earlier release stored still opens."""

import ast
import pickle
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest

import cvxprox

PACKAGE = Path(cvxprox.__file__).parent
DATA = Path(__file__).parent / "data"


def imports():
    """Each module's parts, and those of the modules that it imports."""
    modules = {f.relative_to(PACKAGE).with_suffix("").parts: f for f in PACKAGE.rglob("*.py")}
    graph = {module: set() for module in modules}
    for module, file in modules.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
                for name in node.names:
                    places = ((*base, name.name), (*base, name.name, "__init__"), base)
                    graph[module].add(
                        next((p for p in places if p in modules), (*base, "__init__"))
                    )
    return graph


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_no_modules_or_folders_import_each_other_in_a_circle(depth):
    sorter = TopologicalSorter()
    for module, needs in imports().items():
        sorter.add(module[:depth], *({need[:depth] for need in needs} - {module[:depth]}))
    order = [module[0] for module in sorter.static_order()]
    assert order.index("_tape") < order.index("__init__")


@pytest.mark.parametrize("version", [1, 2])
def test_results_of_each_released_format_open_whole(version):
    stored = DATA / f"results_format_{version}.pickle"
    x, total, results = pickle.loads(stored.read_bytes())
    assert {type(result.algorithm) for result in results} == {
        cvxprox.ProximalPoint,
        cvxprox.RescaledProximal,
        cvxprox.InteriorProximal,
        cvxprox.InertialDC,
        cvxprox.MethodOfMultipliers,
        cvxprox.ProximalMultipliers,
    }
    for result in results:
        assert isinstance(result, cvxprox.Result)
        assert np.allclose(result.primal(x), [1, 0], atol=1e-4)
        assert np.allclose([result.dual(total), result.shadow_price(total)], [2, -2], atol=1e-3)
        assert np.allclose(result.bound_duals(x)[0], [0, 4], atol=1e-3)
        assert result.history[-1].residuals == result.residuals
        assert result.status in str(result)
    assert len(results[-1].runs) == 2


def test_a_stored_result_opens_before_the_package_is_imported():
    stored = str(DATA / "results_format_1.pickle")
    code = f"import pickle; print(pickle.load(open({stored!r}, 'rb'))[2][0].status)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "optimal"
