"""Files and pictures of results."""

from .files import File, distinct, file_name, on_root, replacing
from .plot import plot, save
from .series import Series, check_beside
from .table import Table
