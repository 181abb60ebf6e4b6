"""Files and pictures of results."""

from .files import File, distinct, file_name, on_root, replacing
from .plot import plot, save
from .pvd import frame_checksum
from .series import Series, check_beside
from .table import Table
