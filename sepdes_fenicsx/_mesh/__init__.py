"""Meshes with named groups, and the files they come from."""

from .arrays import sorted_by_position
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
from .domain import Domain, Facets, StoredDomain, Where, as_domain
from .groups import conditioned, entities, outer_ds, with_groups
from .hdf5 import h5py
from .locate import Locator, Place, coordinates
from .markers import share
from .parcels import Recipe, SpaceParcel
from .parts import Parts
from .plain import PlainMesh, PlainSpace, by_cell, fill, lagrange
from .read import read_mesh
from .seams import Seams, Sides
