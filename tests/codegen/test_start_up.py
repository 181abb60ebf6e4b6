"""A process compiles and imports only what it needs, unless its cache is to serve elsewhere."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

# It multiplies and solves with blocks of the widths in its arguments, and lists the instances.
SCRIPT = r"""
import re, sys
import numpy as np, scipy.sparse
import sepdes_fenicsx as sx
from sepdes_fenicsx._codegen import c_compiler

sources, load = [], c_compiler.load
c_compiler.load = lambda source: sources.append(source) or load(source)
dense = np.array([[2.0, 1.0], [0.0, 3.0]])
matrix = sx.Matrix(scipy.sparse.csr_array(dense))
for paths in map(int, sys.argv[1:]):
    x = np.arange(2.0 * paths).reshape(2, paths)
    np.testing.assert_array_equal(matrix @ x, dense @ x)
instances = re.findall(r"#define PATHS (\d+)\n.*?const kernel = (\w+);", "".join(sources), re.S)
print(*sorted({name + paths for paths, name in instances}))
"""


def output(code, *arguments, **environment):
    inherited = {key: value for key, value in os.environ.items() if key != "SEPDES_CFLAGS"}
    command, environment = [sys.executable, "-c", code, *arguments], inherited | environment
    return subprocess.check_output(command, env=environment, text=True).split()


def test_only_the_widths_in_use_are_compiled():
    assert output(SCRIPT, "32", "21", "0") == ["combine1", "combine16", "combine4"]


def test_a_cache_for_a_named_processor_serves_other_widths_without_a_compiler(tmp_path):
    # Only the presence of the code matters here, and it compiles sooner without optimisation.
    image = {"XDG_CACHE_HOME": str(tmp_path), "SEPDES_CFLAGS": "-march=native -O0"}
    filled = output(SCRIPT, "16", **image)
    assert {"solve2", "dots4", "stage8"} < set(filled)
    assert output(SCRIPT, "31", CC="no-such-compiler", **image) == filled


def test_importing_leaves_out_the_libraries_that_few_runs_need():
    loaded = output("import sys, sepdes_fenicsx; print(*sys.modules)")
    assert "dolfinx" in loaded
    assert not {"matplotlib", "meshio", "scipy.io", "scipy.optimize"} & set(loaded)
