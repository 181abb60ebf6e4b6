"""Chains of plain operations on blocks. Terms are compiled to these, so a step decides nothing."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import scipy.sparse

from ..._linalg import Block, DistributedCsr, kernels


@dataclass(eq=False)
class BlockOperation:
    """A function of the results of other operations. The ARGUMENTS of a term have none."""

    function: Callable[..., Block] | Any = None
    inputs: Sequence["BlockOperation"] = ()


ARGUMENTS = TIME, STATE, NOISE, PLUS = [BlockOperation() for _ in range(4)]

type Combination = dict[BlockOperation, scipy.sparse.csr_array]
"""Σ matrix @ result. Linear maps of it are multiplied out, and so cost no pass of their own."""


def program(result: BlockOperation) -> Callable[[float, Block, Block | None, Block | None], Block]:
    """The function of the ARGUMENTS that runs each operation which the result needs, once."""
    places, steps = {argument: k for k, argument in enumerate(ARGUMENTS)}, []

    def place(operation: BlockOperation) -> int:
        if operation not in places:
            steps.append((operation.function, [*map(place, operation.inputs)]))
            places[operation] = len(places)
        return places[operation]

    def run(*arguments: Any) -> Block:
        results = [*arguments]
        for function, inputs in steps:
            results.append(function(*[results[k] for k in inputs]))
        return results[-1]

    place(result)
    return run


def rows_of(source: BlockOperation, rows: slice, height: int) -> Combination:
    """These rows of a result of that height."""
    return {
        source: scipy.sparse.eye_array(rows.stop - rows.start, height, k=rows.start, format="csr")
    }


def combined(terms: Iterable[tuple[float | scipy.sparse.sparray, Combination]]) -> Combination:
    """The sum of combinations, each times a number or a matrix."""
    total: Combination = {}
    for factor, combination in terms:
        for source, matrix in combination.items():
            product = factor @ matrix if scipy.sparse.issparse(factor) else factor * matrix
            total[source] = total[source] + product if source in total else product
    return {source: matrix.tocsr() for source, matrix in total.items() if matrix.count_nonzero()}


def stacked(combinations: Sequence[Combination], count: int, plus: bool = False) -> BlockOperation:
    """A block with `count` rows for each combination. With `plus`, it is new and adds PLUS."""
    sources = [*dict.fromkeys(source for combination in combinations for source in combination)]
    if len(combinations) == len(sources) == 1:
        [(source, matrix)] = combinations[0].items()
        rows = slice(matrix.indices[0], matrix.indices[0] + count)
        if not (matrix - rows_of(source, rows, matrix.shape[1])[source]).count_nonzero():
            if not plus:
                return BlockOperation(operator.itemgetter(rows), [source])
            if source not in ARGUMENTS:  # Its result is a new block already.
                return BlockOperation(
                    lambda x, base: x if base is None else x + base, [source, PLUS]
                )
        elif not plus:
            return BlockOperation(DistributedCsr(matrix).multiply, [source])
    parts = [
        (
            slice(i * count, (i + 1) * count),
            [(DistributedCsr(matrix).multiply, sources.index(s)) for s, matrix in own.items()],
        )
        for i, own in enumerate(combinations)
    ]

    def evaluate(u: Block, base: Block | None, *blocks: Block) -> Block:
        out = kernels.empty(len(parts) * count, u.shape[1])
        for rows, products in parts:
            target, added = out[rows], () if base is None else ((1.0, base[rows]),)
            for multiply, k in products:
                added = ((1.0, multiply(blocks[k], 1.0, added, target)),)
            if not products:
                target[:] = 0 if base is None else base[rows]
        return out

    if plus:
        return BlockOperation(evaluate, [STATE, PLUS, *sources])
    return BlockOperation(lambda u, *blocks: evaluate(u, None, *blocks), [STATE, *sources])
