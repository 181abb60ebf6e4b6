"""Sparse matrices and operators that act on blocks of paths. It knows no meshes."""

from . import gathered_pencil, kernels, small_exponentials
from .convolution_substeps import by_substeps
from .distributed_csr import DistributedCsr, block_diagonal, stacked
from .gathered_pencil import GatheredPencil, make_pencil
from .kernels.blocks import Block, FusedMap, Map, WeightedBlocks, combine
from .krylov_projection import ReducedModel, arnoldi, one_field
from .legendre import psi, restrictions
from .matrix import Matrix
from .operator import Operator, PencilOperator, PerPathOperator
from .pencil import CoupledPencil, Pencil
from .pencil_family import PencilFamily
from .schur import SchurComplement, SchurTerm, SparseInverse
from .solvers.banded import BandedSolver
from .solvers.choice import choose_solver
from .solvers.gmres import gmres
from .solvers.setup import linear_solver
