"""The C kernels for blocks of paths, and their Python bindings."""

from .blocks import (
    LIMIT,
    Block,
    FusedMap,
    Map,
    RecordedSteps,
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
    zeros,
)
from .compiled import calls, read
from .recording import CKernel, KernelRecording, NotReplayable, RecordedArray, recordable
from .sparse_product import SparseKernel, check_size, sparse_arrays
