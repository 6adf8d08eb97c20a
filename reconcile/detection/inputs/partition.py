"""Divide a large site into parts, each with its own monitor, because a monitor's cost is cubic in its nodes.

A part's tests are valid whatever the cut, and a fault that reaches into two parts is listed in both. What a cut costs
is power, so it is made where least ties the two sides.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from ledger.site.site import Site
from reconcile.statistics.sequential.observation import Observation

# A night of a full window costs about a second at this size, and eight times that at twice the size.
MAX_NODES_IN_PART = 40


def with_new_nodes(parts: list[list[str]], site: Site, observation: Observation) -> list[list[str]]:
    """Return the parts with each of the site's tanks and units in one. A node never changes its part.

    New nodes are joined to each other, and to the parts that there are, strongest tie first. What is left over is
    packed into as few parts as will hold it.
    """
    new = {*site.tanks, *site.units} - {node for part in parts for node in part}
    if not new:
        return parts
    groups = dict(enumerate([*map(list, parts), *([node] for node in sorted(new))]))
    group_of = {node: number for number, nodes in groups.items() for node in nodes}

    def join(one: int, other: int) -> bool:
        first, second = sorted((one, other))
        fits = len(groups[first]) + len(groups[second]) <= MAX_NODES_IN_PART
        if is_joined := first != second and second >= len(parts) and fits:
            group_of.update(dict.fromkeys(groups[second], first))
            groups[first] += groups.pop(second)
        return is_joined

    ties = Counter(
        pair
        for nodes in _tied(site, observation)
        for pair in combinations(sorted(nodes & group_of.keys()), 2)
    )
    for one, other in sorted(ties, key=lambda pair: (-ties[pair], pair)):
        join(group_of[one], group_of[other])
    for number in sorted(groups, key=lambda number: (-len(groups[number]), number)):
        if number in groups:
            any(join(other, number) for other in list(groups))
    return list(groups.values())


def _tied(site: Site, observation: Observation) -> Iterator[set[str]]:
    """Yield sets of nodes that product moves between: by the site's facts, and on this day."""
    by_product: dict[str | None, set[str]] = defaultdict(set)
    for name, tank in site.tanks.items():
        by_product[tank.product].add(name)
    # Tanks of one product take turns on the same meters, so they count twice and stay together.
    yield from 2 * list(by_product.values())
    for source, destination, product in map(site.route, site.meters):
        ends = _named((source, destination))
        yield ends if source and destination else ends | by_product.get(product, set())
    yield from map(set, {frozenset(each.total_effect) for each in observation.hypotheses})


def _named(names: Iterable[str | None]) -> set[str]:
    return {name for name in names if name}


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
        opening_paths={node: path for node, path in observation.opening_paths.items() if node in nodes},
        components=[each for each in observation.components if not nodes.isdisjoint(each.effect)],
    )
