"""The C kernels for blocks of paths, and their Python bindings."""

from .blocks import (
    LIMIT,
    Block,
    FusedMap,
    Map,
    Term,
    WeightedBlocks,
    address,
    blown_up,
    bounded,
    checked,
    combine,
    dots,
    empty,
    normals,
    pointers,
)
from .compiled import calls, read
from .sparse_product import SparseKernel, check_size, sparse_arrays
