"""Calls of C kernels, which either run at once or are recorded to be replayed from C."""

import contextlib
import ctypes
import functools
import math
import operator
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._codegen import c_compiler
from ..._errors import PluginError
from .compiled import calls, kernel_address

# NumPy rounds these correctly, so the layout of the operands cannot change a result.
_UFUNCS = (np.add, np.subtract, np.multiply, np.divide, np.negative)

active = ContextVar["KernelRecording | None"]("recording", default=None)


class NotReplayable(Exception):
    """The code that is being recorded does something that could not be repeated from C."""


def _pointer(argument: Any) -> Any:
    """To the data of an array, to a table of such pointers for a list, or to a Python function."""
    if isinstance(argument, np.ndarray):
        return calls().address(argument)
    if isinstance(argument, list):
        return (ctypes.c_void_p * len(argument))(*map(_pointer, argument))
    if isinstance(argument, RecordedArray):
        _recording()  # Outside of one, its memory holds nothing of use.
        return calls().address(argument.memory)
    return id(argument) if callable(argument) else argument


class _Parameter(NamedTuple):
    in_c: str
    ctype: Any
    convert: Callable[[Any], Any]


# The letters of a signature. "o" is a pointer to what the kernel writes.
_PARAMETERS = {
    "i": _Parameter("int64_t", ctypes.c_int64, int),
    "d": _Parameter("double", ctypes.c_double, float),
    **dict.fromkeys("po", _Parameter("void *", ctypes.c_void_p, _pointer)),
}


class CKernel:
    """The C function at an address. If it `may_stop` a replay, it does so by returning 0."""

    def __init__(self, address: int, signature: str, may_stop: bool = False) -> None:
        self.address, self.signature, self.may_stop = address, signature, may_stop
        _, types, self._converters = zip(
            *(_PARAMETERS[letter] for letter in signature), strict=True
        )
        self._function = ctypes.CFUNCTYPE(ctypes.c_int if may_stop else None, *types)(address)

    def __call__(self, *arguments: Any) -> None:
        if recording := active.get():
            recording.add(self, arguments)
        else:
            self._function(*map(operator.call, self._converters, arguments))


@functools.cache
def named_kernel(name: str, signature: str, may_stop: bool = False) -> CKernel:
    """A kernel from this folder's C files."""
    return CKernel(kernel_address(name), signature, may_stop)


class KernelRecording:
    """A list of calls of kernels, with the memory that they work in."""

    def __init__(self) -> None:
        self._calls: list[tuple[CKernel, list[Any]]] = []
        self._kept: list[object] = []  # All that the calls point to.
        self._constants: list[tuple[np.ndarray, int]] = []  # With their checksums when read.
        self._free: dict[int, list[np.ndarray]] = {}

    @contextlib.contextmanager
    def capturing(self) -> Iterator[None]:
        """Within this, the present thread's kernels are recorded and do not run."""
        token = active.set(self)
        try:
            yield
        finally:
            active.reset(token)

    def empty(self, *shape: int) -> Any:
        """A new array. Once it has no more users its memory serves again, while still in cache."""
        free = self._free.setdefault(size := math.prod(shape), [])
        self._kept.append(memory := free.pop() if free else calls().empty(size, 1))
        weakref.finalize(array := RecordedArray(memory.reshape(shape)), free.append, memory)
        return array

    @property
    def calls_python(self) -> bool:
        return any(kernel.address == calls().python_kernel() for kernel, _ in self._calls)

    def keep(self, owner: object) -> None:
        """Keeps alive what a call knows only by its address."""
        self._kept.append(owner)

    def add(self, kernel: CKernel, arguments: Sequence[Any]) -> None:
        values = []
        for letter, argument in zip(kernel.signature, arguments, strict=True):
            if letter == "o" and not isinstance(argument, RecordedArray):
                raise NotReplayable("it writes into an array that it has made itself")
            _, ctype, convert = _PARAMETERS[letter]
            if letter in "id" and isinstance(argument, RecordedArray):
                values.append(ctype.from_buffer(argument.memory))  # It changes from step to step.
            else:
                value = convert(argument)
                is_table = isinstance(value, ctypes.Array)
                values.append(ctypes.cast(value, ctype) if is_table else ctype(value))
            parts = argument if isinstance(argument, list) else [argument]
            self._kept += [x.memory if isinstance(x, RecordedArray) else x for x in parts]
            self._constants += [(x, _checksum(x)) for x in parts if isinstance(x, np.ndarray)]
        self._calls.append((kernel, values))

    def compiled(self) -> Callable[[int], int]:
        """A function that repeats the calls up to so many times, and returns how often it did.

        It returns after a moment at the latest, or as soon as a kernel stops it.
        """
        if any(_checksum(array) != checksum for array, checksum in self._constants):
            raise NotReplayable("it changes an array of its own after using it")
        callers = [_caller(kernel) for kernel, _ in self._calls]
        library = c_compiler.load("#include <stdint.h>\n" + "".join(sorted(dict(callers).values())))
        table = np.empty((len(callers), 3), np.intp)
        for row, (name, _), (kernel, values) in zip(table, callers, self._calls, strict=True):
            self._kept.append(places := np.array([*map(ctypes.addressof, values)], np.intp))
            row[:] = c_compiler.entry(library, name), kernel.address, calls().address(places)
        return functools.partial(calls().replay, self, table)


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(array.tobytes())


def _caller(kernel: CKernel) -> tuple[str, str]:
    """The name and the C code of a function that calls kernels of this type, as `replay` needs."""
    types = [_PARAMETERS[letter].in_c for letter in kernel.signature]
    name = f"{'stopping' if kernel.may_stop else 'plain'}_{''.join(t[0] for t in types)}"
    call = "kernel({})".format(", ".join(f"*({t} *)at[{k}]" for k, t in enumerate(types)))
    result, body = ("int", call) if kernel.may_stop else ("void", f"{call}, 1")
    return (
        name,
        f"int {name}({result} kernel({', '.join(types)}), void **at) {{ return {body}; }}\n",
    )


class RecordedArray(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array, or a number, whose values will be in `memory` during a replay.

    It records what is done with it. It has no values to give, so all that is not defined here
    raises, and nothing can go unnoticed. A view keeps its `base` alive.
    """

    def __init__(self, memory: np.ndarray, base: "RecordedArray | None" = None) -> None:
        self.memory, self._base = memory, base
        self.shape, self.ndim, self.size = memory.shape, memory.ndim, memory.size

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotReplayable("it reads the value of the time or of a block")

    __array__ = __bool__ = __float__ = __index__ = __str__ = _refuse

    def __repr__(self) -> str:
        return "A recorded block"

    def __len__(self) -> int:
        return len(self.memory)

    def __getitem__(self, key: Any) -> "RecordedArray":
        part = self.memory[key]
        if not part.size or np.may_share_memory(part, self.memory):
            return RecordedArray(part, self)
        out = _empty(*part.shape)
        _copy(_addresses(self.memory)[key], _addresses(out.memory), self.memory, out)
        return out

    def __setitem__(self, key: Any, value: Any) -> None:
        targets = _addresses(self.memory)[key]
        source = np.broadcast_to(_memory(value), targets.shape)
        if not isinstance(value, RecordedArray):
            source = np.array(source, np.float64, order="C")
        sources = _addresses(source)
        if np.array_equal(sources, targets):  # As at the end of x[key] += y.
            return
        if np.may_share_memory(source, self.memory) and np.isin(sources, targets).any():
            raise NotReplayable("it copies between overlapping parts of a block")
        _copy(sources, targets, source, self)

    def copy(self) -> "RecordedArray":
        return self.broadcast(self, self.shape)

    def fill(self, value: float) -> None:
        self[...] = value

    def take(self, indices: np.ndarray, axis: int) -> "RecordedArray":
        return self[*[slice(None)] * range(self.ndim)[axis], np.asarray(indices)]

    def reshape(self, *shape: Any) -> "RecordedArray":
        view = self.memory.reshape(*shape)
        is_view = not view.size or np.may_share_memory(view, self.memory)
        return RecordedArray(view, self) if is_view else self.copy().reshape(*shape)

    def contiguous(self) -> "RecordedArray":
        return self if self.memory.flags.c_contiguous else self.copy()

    def any(self) -> bool:
        """It is taken to be zero. Where it is not, the replay stops."""
        self.require_below(math.ulp(0.0))
        return False

    def require_below(self, limit: float) -> None:
        if self.size:
            named_kernel("bounded", "ipd", may_stop=True)(self.size, self.contiguous(), limit)

    @staticmethod
    def broadcast(value: Any, shape: tuple[int, ...]) -> "RecordedArray":
        out = _empty(*shape)
        out[...] = value
        return out

    def __array_function__(self, function: Any, _: object, arguments: Any, keywords: Any) -> Any:
        if function in (np.shape, np.ndim):
            return function(self.memory)
        if function is np.count_nonzero and not (arguments[1:] or keywords):
            return int(self.any())
        if function is np.zeros_like and not (arguments[1:] or keywords):
            return self.broadcast(0.0, self.shape)
        if function is np.concatenate and not (arguments[1:] or keywords):
            out, first = _empty(*np.concatenate([*map(_memory, arguments[0])]).shape), 0
            for part in arguments[0]:
                out[first : first + len(part)] = part
                first += len(part)
            return out
        raise NotReplayable(f"it calls numpy.{function.__name__}")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        [out] = keywords.pop("out", [None])
        if method == "__call__" and not keywords:
            if ufunc is np.matmul and out is None:
                return _matrix_product(*inputs)
            if ufunc in _UFUNCS:
                return _elementwise(ufunc, inputs, out)
        raise NotReplayable(f"it calls numpy.{ufunc.__name__}")


def recordable(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Any], Any]:
    """Lets a replay call a Python function whose result depends on one array alone, as an FFT."""

    def apply(x: Any) -> Any:
        if not isinstance(x, RecordedArray):
            return function(x)
        out = _empty(*function(np.zeros(x.shape)).shape)
        source, target = x.memory, out.memory
        kernel = CKernel(calls().python_kernel(), "p", may_stop=True)
        kernel(lambda: np.copyto(target, function(source)))
        return out

    return apply


def _recording() -> KernelRecording:
    if not (recording := active.get()):
        raise PluginError(
            "An integrator that is declared replayable has kept a block from one step to the "
            "next. Keep it in system.state, and set replayable = False."
        )
    return recording


def _empty(*shape: int) -> RecordedArray:
    return _recording().empty(*shape)


def _memory(value: Any) -> np.ndarray:
    if isinstance(value, RecordedArray):
        return value.memory
    return np.asarray(value).astype(np.float64, casting="safe", copy=False)


def _addresses(array: np.ndarray) -> np.ndarray:
    """Those of its entries. Any index of NumPy's picks the same from these as from the array."""
    indices = np.indices(array.shape, sparse=True)
    return np.asarray(sum(map(np.multiply, indices, array.strides), calls().address(array)))


def _copy(sources: np.ndarray, targets: np.ndarray, source: np.ndarray, out: RecordedArray) -> None:
    """Records copies between these addresses, which lie in the `source` and in `out`."""
    if targets.size:
        pairs = np.column_stack([sources.ravel(), targets.ravel()])
        firsts = np.flatnonzero(np.append(True, (np.diff(pairs, axis=0) != 8).any(axis=1)))
        runs = np.column_stack([pairs[firsts], np.diff(firsts, append=len(pairs))])
        named_kernel("copy_runs", "ippo")(len(runs), runs, source, out)


def _elementwise(ufunc: np.ufunc, inputs: Sequence[Any], out: Any) -> RecordedArray:
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    if out is None or not shape:  # t += dt makes a new number.
        out = _empty(*shape)
    if not isinstance(out, RecordedArray):
        raise NotReplayable("it writes into an array that it has made itself")
    is_shifted = any(x is not out and np.may_share_memory(_memory(x), out.memory) for x in inputs)
    if is_shifted or out.shape != shape or not out.memory.flags.c_contiguous:
        out[...] = _elementwise(ufunc, inputs, None)
        return out

    def flat(x: Any) -> Any:
        memory = _memory(x)
        if memory.size == 1 or (memory.shape == shape and memory.flags.c_contiguous):
            return x if isinstance(x, RecordedArray) else memory
        if isinstance(x, RecordedArray):
            return RecordedArray.broadcast(x, shape)
        return np.broadcast_to(memory, shape).copy()

    operands = [*map(flat, inputs), out]
    _numpy_loop(ufunc, operands, [out.size], [0 if x.size == 1 else 8 for x in operands])
    return out


def _matrix_product(a: Any, b: Any) -> RecordedArray:
    """Of a matrix with a block, or with each of a stack of them."""
    left, right = _memory(a), _memory(b)
    if left.ndim != 2 or right.ndim not in (2, 3) or left.shape[1] != right.shape[-2]:
        raise NotReplayable("it calls numpy.matmul with other than a matrix and blocks")
    out = _empty(*right.shape[:-2], len(left), right.shape[-1])
    right, result = (x if x.ndim == 3 else x[None] for x in (right, out.memory))
    sizes = [len(right), *left.shape, right.shape[2]]
    strides = [0, right.strides[0], result.strides[0], *left.strides]
    strides += [*right.strides[1:], *result.strides[1:]]
    _numpy_loop(np.matmul, [left, right, out], sizes, strides)
    return out


def _numpy_loop(ufunc: np.ufunc, operands: list[Any], sizes: list[int], strides: list[int]) -> None:
    """Records a call of the C loop that NumPy itself would run."""
    loop, data = calls().ufunc_loop(ufunc, ufunc.types.index("d" * ufunc.nin + "->d"))
    if not loop:
        raise NotReplayable(f"it calls numpy.{ufunc.__name__}")
    layout = np.array(sizes, np.intp), np.array(strides, np.intp)
    named_kernel("numpy_loop", "ppippp")(loop, data, len(operands), operands, *layout)
