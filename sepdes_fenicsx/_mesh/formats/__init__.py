"""A reader for each format, which returns a `Raw`."""

from .choose import read_file
from .gmsh_files import read_model
from .gmsh_periodic import translated
