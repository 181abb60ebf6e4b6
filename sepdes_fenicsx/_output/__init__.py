"""Files and pictures of results."""

from .files import File, distinct, file_name, on_root, replacing
from .locks import locked
from .plot import plot, plot_series, save
from .pvd import frame_checksum
from .series import Series, check_beside, check_output, written
from .store import Tree, read_result, write_result
from .table import Table, as_text
