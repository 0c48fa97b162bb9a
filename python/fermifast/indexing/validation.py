"""Whether a saved tree is one that the core can walk. Checksums show only that it is as it was written."""

from dataclasses import replace

import numpy as np

from ..io.saved_index import SavedIndex, damaged
from ..response.loading import Response

# The first 32-bit words of the core's `Node`, and the number of all its words.
START, END, DESCENDANTS, NARROWEST, WIDEST, NODE_WORDS = 0, 1, 2, 3, 4, 8
# Chords. The core caps a photon's radius at 60°, and no PSF is as narrow as 0.2 arcseconds.
RADIUS_RANGE = (1e-6, 1.001)


def with_checked_tree(saved: SavedIndex, response: Response) -> SavedIndex:
    """Check the tree's shape and nodes now, and have its values checked block by block as they are read."""
    count, tree = len(saved), saved.cache
    layouts = {
        "nodes": ("<u4", (max(tree["nodes"].size // NODE_WORDS, 1) * NODE_WORDS,)),
        "points": ("<i2", (4, count)),
        "fine": ("|i1", (3, count)),
        "radius": ("<f4", (count,)),
        "cell": ("<u2", (count,)),
    }
    for name, layout in layouts.items():
        if (tree[name].dtype.str, tree[name].shape) != layout:
            raise damaged(saved.path, f"the array {name!r} has the wrong type or shape")
    saved.verify(["nodes"])
    if not _is_tree(tree["nodes"].reshape(-1, NODE_WORDS), count):
        raise damaged(saved.path, "its nodes do not form a tree")
    limits = {
        "ra": (-720, 720),
        "dec": (-90, 90),
        "energy": (float(np.finfo("f4").tiny), float(np.finfo("f4").max)),
        "radius": RADIUS_RANGE,
        "cell": (0, response.psf.king[..., 0].size - 1),
    }
    return replace(saved, limits=limits)


def _is_tree(nodes: np.ndarray, count: int) -> bool:
    """The root holds every row, the leaves share them out in order, and no node reaches beyond the last."""
    start, end, descendants = np.ascontiguousarray(nodes[:, :NARROWEST].T)
    first, last = start[descendants == 0], end[descendants == 0]
    radii = nodes[:, NARROWEST : WIDEST + 1].copy().view("<f4")
    return bool(
        (start[0], end[0], descendants[0]) == (0, count, len(nodes) - 1)
        and ((start <= end) & (end <= count) & (descendants < np.arange(len(nodes), 0, -1))).all()
        and np.array_equal(np.r_[first, count], np.r_[0, last])
        and RADIUS_RANGE[0] <= radii.min() <= radii.max() <= RADIUS_RANGE[1]
    )
