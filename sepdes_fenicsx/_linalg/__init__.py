"""Linear algebra on blocks of paths."""

from .brownian import Brownian, path_generator
from .kernels import Block, Map, Product, Terms, combine
from .matrix import Matrix
from .operator import Operator, PencilOperator, PerPathOperator
from .pencil import CoupledPencil, Pencil
from .rows import Rows, block_diagonal, stacked
from .schur import Detour, Inverse, Schur
