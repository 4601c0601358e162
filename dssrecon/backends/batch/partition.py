"""Cut a network into parts that meet only at a few nodes.

Given the voltages at those, each part's voltages follow from its own customers alone. A feeder is nearly a
tree, so the cuts are few, and a solution takes a fraction of the work of one dense matrix.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from dssrecon.backends.nodal import Matrix
from dssrecon.core.arrays import Ints

CUT = -1
# Each cut that a part touches widens it about as much as this many customers.
_CUT_WEIGHT = 2


def partition(y: Matrix, roots: Ints, weights: Ints, most: int) -> Ints:
    """Each node's part, or `CUT` for at least one. No part weighs much over `most`, and no two are neighbours."""
    count = len(weights)
    near, far = y.nonzero()
    top = np.full(len(roots), count)  # one node above all the roots
    edges = (np.concatenate([near, top]), np.concatenate([far, roots]))
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), (count + 1, count + 1))
    order, parents = (array.tolist() for array in breadth_first_order(graph, count, directed=False))

    below = [*weights.tolist(), 0]
    for node in order[:0:-1]:
        below[parents[node]] += below[node] if below[node] < most else _CUT_WEIGHT

    parts = [0] * count + [CUT]
    current, room, last_parent = 0, most, count
    for node in order[1:]:
        if below[node] >= most:
            parts[node] = CUT
        elif parts[parents[node]] != CUT:
            parts[node] = parts[parents[node]]
        else:  # a new subtree, which joins the last part if it fits
            size = below[node] + (parents[node] != last_parent) * _CUT_WEIGHT
            if size > room:
                current, room = current + 1, most
            parts[node], room, last_parent = current, room - size, parents[node]

    # The tree leaves out loops and the other phases of a bus. Each such link is cut at its upper end.
    part = np.array(parts[:-1])
    rank = np.full(count + 1, count + 1)
    rank[order] = np.arange(len(order))
    joined = (part[near] != part[far]) & (part[near] != CUT) & (part[far] != CUT)
    part[np.where(rank[near] < rank[far], near, far)[joined]] = CUT
    if CUT not in part:
        part[order[1]] = CUT
    return part
