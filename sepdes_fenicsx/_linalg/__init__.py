"""Linear algebra on blocks of paths."""

from .banded import Banded
from .brownian import Brownian, higher_moments, path_generator
from .convolution import by_substeps
from .gathered import Gathered
from .gmres import gmres
from .kernels import Block, Map, Product, Terms, combine
from .legendre import polynomials, psi, restrictions
from .matrix import Matrix
from .operator import Operator, PencilOperator, PerPathOperator
from .pencil import Pencil
from .ritz import Reduced, arnoldi, one_field
from .rows import Rows, block_diagonal, stacked
from .schur import Detour, Inverse, Schur
