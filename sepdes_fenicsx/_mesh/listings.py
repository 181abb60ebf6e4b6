"""What cleaning did to a file's nodes and cells, as maps for arrays in the file's order."""

import numpy as np

from . import split
from .arrays import Listing, Order
from .raw import Block, Raw


def node_listing(raw: Raw, completed: list[Block], used: np.ndarray) -> Listing:
    """Points were added for the blocks `completed`, and then the `used` ones were kept."""
    places = raw.point_rows

    def at_nodes(values: np.ndarray) -> np.ndarray:
        rows = values.reshape(len(values), -1)[places]
        for block in completed:
            rows = split.complete(rows, block)[0]
        return rows[used].reshape(-1, *values.shape[1:])

    return Listing("node", {len(raw.points): ("in the file", at_nodes)}, raw.point_data)


def cell_listing(raw: Raw, rows: np.ndarray, which: np.ndarray, parents: np.ndarray) -> Listing:
    """The file's elements `rows` are the distinct cells `which`, and those are `parents`."""

    def merged(values: np.ndarray) -> np.ndarray:
        """A cell that is listed again takes the first value that it is given."""
        missing = np.isnan(values).reshape(len(values), -1).all(axis=1)
        order = np.lexsort([missing, which])
        return values[order[np.searchsorted(which[order], parents)]]

    orders: dict[int, Order] = {
        raw.listed: ("with the elements of lower dimension", lambda values: merged(values[rows])),
        len(rows): ("with repeated cells", merged),
        int(parents[-1]) + 1: ("in the file", lambda values: values[parents]),
    }
    return Listing("cell", orders, raw.cell_data)
