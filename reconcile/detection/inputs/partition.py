"""Divide a large site into parts, each with its own monitor, because a monitor's cost is cubic in its nodes."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse

from ledger.site.site import Site
from reconcile.statistics.sequential.observation import Observation

MAX_NODES_IN_PART = 32


def with_new_nodes(parts: list[list[str]], site: Site) -> list[list[str]]:
    """Return the parts with each of the site's tanks and units in one. A node never changes its part.

    New nodes fill the last part and then further ones; the first parts of all are made about equal in size. They are
    taken neighbour by neighbour, so that few meters run between two parts.
    """
    new = {*site.tanks, *site.units} - {node for part in parts for node in part}
    if not new:
        return parts
    neighbours: dict[str | None, set[str | None]] = defaultdict(set)
    for source, destination, _ in map(site.route, site.meters):
        neighbours[source].add(destination)
        neighbours[destination].add(source)
    parts = [list(part) for part in parts]
    size = MAX_NODES_IN_PART if parts else math.ceil(len(new) / math.ceil(len(new) / MAX_NODES_IN_PART))
    while new:
        if not parts or len(parts[-1]) >= size:
            parts.append([])
        members = set(parts[-1])
        node = min(new, key=lambda each: (-len(neighbours[each] & members), each))
        parts[-1].append(node)
        new.remove(node)
    return parts


def restricted_to(observation: Observation, nodes: set[str]) -> Observation:
    """Return the observation of these nodes alone, with the sources and hypotheses that affect them."""
    rows = np.array([row for row, node in enumerate(observation.nodes) if node in nodes], dtype=np.int64)
    errors = observation.errors[rows]
    columns, new_columns = np.unique(errors.indices, return_inverse=True)
    return replace(
        observation,
        nodes=[observation.nodes[row] for row in rows],
        losses=observation.losses[rows],
        errors=sparse.csr_array((errors.data, new_columns, errors.indptr), shape=(len(rows), len(columns))),
        sources=[observation.sources[column] for column in columns],
        hypotheses=[each for each in observation.hypotheses if not nodes.isdisjoint(each.total_effect)],
        deferred=[node for node in observation.deferred if node in nodes],
    )
