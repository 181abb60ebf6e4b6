"""Files and pictures of results."""

from .files import File, file_name, on_root, replacing
from .plot import plot, save
from .series import Series, check_resumable
from .table import Table
