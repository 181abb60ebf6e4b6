"""Our C builds for Arm, on macOS and on Linux, with the flags that we choose there.

It needs Debian's clang, lld, gcc-aarch64-linux-gnu and libc6-dev-arm64-cross. The headers of glibc
and a list of names stand in for Apple's SDK, and nothing is run.
"""

import importlib.util
import platform
import shutil
import sysconfig
from pathlib import Path

import pytest
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx._codegen import c_compiler
from sepdes_fenicsx._codegen.cache import CompilerError
from sepdes_fenicsx._discretization.space import upwind
from sepdes_fenicsx._linalg import distributed_csr, eigenvalue_bounds, kernels
from sepdes_fenicsx._linalg.kernels import bicgstab, compiled
from sepdes_fenicsx._linalg.solvers import elimination

HEADERS = Path("/usr/aarch64-linux-gnu/include")
LIBRARY = """--- !tapi-tbd
tbd-version: 4
targets: [arm64-macos]
install-name: /usr/lib/libSystem.B.dylib
exports:
  - targets: [arm64-macos]
    symbols: [dyld_stub_binder, ___chkstk_darwin, ___stack_chk_fail, ___stack_chk_guard, _bzero,
              _exp, _free, _ilogb, _ldexp, _malloc, _memcpy, _memmove, _memset, _memset_pattern16,
              _qsort, _sin]
...
"""
# How a library for 64-bit Arm begins in Mach-O, and how it names its processor in ELF.
MARKS = {"Darwin": (0, b"\xcf\xfa\xed\xfe\x0c\0\0\x01"), "Linux": (18, b"\xb7\0")}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not HEADERS.is_dir(), reason="libc6-dev-arm64-cross is not installed"),
]


@pytest.fixture(scope="module")
def sources():
    """Of each library of kernels, of a term at the nodes, and of one in the cells."""
    found, load = [], c_compiler.load
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(c_compiler, "load", lambda code: found.append(code) or load(code))
        table = sx.table([0.0, 1.0], [1.0, 2.0])
        problem = sx.Problem(
            sx.box(1.0, 4),
            drift=lambda u, t: table(t) * ufl.exp(-(u**2)),
            flux=lambda u: ufl.as_vector([ufl.sin(u)]),
        )
        sx.Simulation(problem, 0.01).run(0.01)
        found[:] = [code for code in found if "void evaluate" in code]
        assert {"NODES" in code for code in found} == {True, False}
        for cached in "block_library", "library_for", "kernel_address":
            patch.setattr(compiled, cached, getattr(compiled, cached).__wrapped__)
        compiled.compile_all()
        eigenvalue_bounds._library.__wrapped__()
        elimination._library.__wrapped__()
        upwind._library.__wrapped__(3)
        distributed_csr._library.__wrapped__()
        for real in "fd":
            bicgstab._library.__wrapped__(real, 16)
    return set(found)


@pytest.fixture
def system(request, tmp_path, monkeypatch):
    """From here on we seem to be on that system, and CC compiles for it."""
    if request.param == "Darwin":
        machine, tools = "arm64", ["clang", "ld.lld"]
        for name in "libSystem.tbd", "libm.tbd":
            (tmp_path / name).write_text(LIBRARY)
        command = "clang --target=arm64-apple-macos11 -fuse-ld=lld -mlinker-version=609"
        command += f" -L{tmp_path} -nostdlibinc -isystem {HEADERS} -U__nonnull"
    else:
        machine, tools = "aarch64", [command := "aarch64-linux-gnu-gcc"]
    if not all(map(shutil.which, tools)):
        pytest.skip(f"it needs {' and '.join(tools)}")
    monkeypatch.setattr(platform, "system", lambda: request.param)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setenv("CC", command)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("SEPDES_CFLAGS", raising=False)
    return request.param


def is_for(system, library):
    offset, mark = MARKS[system]
    return Path(library).read_bytes().startswith(mark, offset)


@pytest.mark.parametrize("system", MARKS, indirect=True)
def test_kernels_and_terms(sources, system):
    assert all(is_for(system, c_compiler._built(source)) for source in sources)


@pytest.mark.parametrize("system", MARKS, indirect=True)
def test_the_extension_module(system, monkeypatch):
    if "multiarch" in Path(sysconfig.get_path("include"), "pyconfig.h").read_text():
        pytest.skip("this Python's headers serve only its own processor")
    monkeypatch.setattr(importlib.util, "module_from_spec", lambda spec: spec)
    assert is_for(system, kernels.calls.__wrapped__().origin)


@pytest.mark.parametrize("system", ["Darwin"], indirect=True)
def test_this_linker_too_refuses_python_functions_unless_it_is_told(system):
    with pytest.raises(CompilerError, match=r"undefined symbol: _?PyErr_Clear"):
        c_compiler._built("void PyErr_Clear(void); void clear(void) { PyErr_Clear(); }")
