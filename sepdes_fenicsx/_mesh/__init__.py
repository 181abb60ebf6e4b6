"""Meshes with named groups, and the files they come from."""

from .box import box
from .cells import (
    basis,
    cellwise,
    evaluate,
    facet_entities,
    geometry_element,
    global_dofs,
    midpoint,
    owned_cells,
    positions,
)
from .domain import Domain, Facets, Where, as_domain
from .groups import conditioned, entities, outer_ds, with_groups
from .locate import Locator, Place, coordinates
from .markers import share
from .read import read_mesh
from .seams import Seams
