"""Simulated plants, in tonnes, for the tests and the benchmark."""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from reconcile.statistics.sequential.observation import (
    FaultHypothesis,
    Observation,
    TimeProfile,
    VarianceComponent,
)
from reconcile.statistics.steady_state.least_squares import reconcile_network


@dataclass(frozen=True)
class Plant:
    tanks: tuple[str, ...]
    units: tuple[str, ...]
    meters: dict[str, tuple[str | None, str | None, float]]  # from, to, tonnes a day; None is outside
    noise: float = 0.0005
    bias: float = 0.001
    dip_sd: float = 15.0
    flow_variation: float = 0.0  # flows vary by up to this fraction from day to day
    proving_days: int = 10_000
    skip_dips: float = 0.0  # the chance that a tank is not dipped on a day
    extra_sources: int = 0  # persistent, for each meter and tank: thermometers, tables and the like
    tickets: int = 1  # for each meter and day


@dataclass(frozen=True)
class Truth:
    """What is really wrong: for each day, a leak in tonnes, a meter's relative shift or a dip's slip."""

    leaks: dict[str, dict[int, float]] = field(default_factory=dict)
    shifts: dict[str, dict[int, float]] = field(default_factory=dict)
    slips: dict[str, dict[int, float]] = field(default_factory=dict)
    scatter: float = 1.0  # real errors over stated ones


def node_hypotheses(node, *, dipped=True):
    """`loss:NODE` (a mass), `leak:NODE` (a mass a day) and, for a tank, `dip:NODE` (a dip too low)."""
    profiles = {"loss": TimeProfile.ONCE, "leak": TimeProfile.LASTING} | (
        {"dip": TimeProfile.REVERSED} if dipped else {}
    )
    return [FaultHypothesis(f"{kind}:{node}", profile, {node: 1.0}) for kind, profile in profiles.items()]


def shift_and_ticket_hypotheses(meter, flows):
    """`shift:METER` (a fraction of the reading) and `ticket:METER` (a mass booked in excess on one day).

    `flows` is the day's metered mass into each node, negative where it leaves.
    """
    largest = max(map(abs, flows.values()), default=0.0)
    if not largest:
        return []
    return [
        FaultHypothesis(f"shift:{meter}", TimeProfile.LASTING, flows),
        FaultHypothesis(
            f"ticket:{meter}", TimeProfile.ONCE, {node: flow / largest for node, flow in flows.items()}
        ),
    ]


def during(first, last, size):
    return dict.fromkeys(range(first, last + 1), size)


ONE_TANK = Plant(("T",), (), {"in": (None, "T", 10_000.0), "out": ("T", None, 10_000.0)})
TWO_TANKS = Plant(
    ("A", "B"),
    (),
    {"in": (None, "A", 10_000.0), "mid": ("A", "B", 10_000.0), "out": ("B", None, 10_000.0)},
    flow_variation=0.2,
)


def random_plant(nodes, seed=0):
    """A chain of nodes with cross-flows, uneven flows, quarterly provings and missed dips."""
    rng = np.random.default_rng(seed)
    names = [f"N{place}" for place in range(nodes)]
    links = list(zip([None, *names], [*names, None], strict=True))
    links += [tuple(names[at] for at in rng.choice(nodes, 2, replace=False)) for _ in range(nodes // 2)]
    meters = {f"M{at}": (*link, float(rng.uniform(2_000, 12_000))) for at, link in enumerate(links)}
    units = tuple(names[3::4])
    tanks = tuple(name for name in names if name not in units)
    return Plant(tanks, units, meters, flow_variation=0.4, proving_days=90, skip_dips=0.1, extra_sources=2)


def simulate(plant, days, seed, truth=None):
    """Yield an Observation for each day. Every error is drawn once for its source's name."""
    truth, rng = truth or Truth(), np.random.default_rng(seed)
    drawn = defaultdict(lambda: truth.scatter * rng.standard_normal())
    nodes = plant.tanks + plant.units
    rows, real = {node: defaultdict(float) for node in nodes}, dict.fromkeys(nodes, 0.0)
    for tank in plant.tanks:
        rows[tank][f"dip {tank} start"] = plant.dip_sd
    for day in range(days):
        hypotheses, components, recurring = [], [], set()
        for place, (meter, (source, target, usual)) in enumerate(plant.meters.items()):
            flow = usual * (1 + plant.flow_variation * rng.uniform(-1, 1))
            ends = {node: sign * flow for node, sign in ((source, -1), (target, 1)) if node}
            lasting = {f"bias {meter} {(day + 7 * place) // plant.proving_days}": plant.bias}
            lasting |= {
                f"extra {meter} {at}": 2e-4 * rng.uniform(0.5, 1.5) for at in range(plant.extra_sources)
            }
            one_day = {
                f"ticket {meter} {day} {at}": plant.noise / plant.tickets**0.5 for at in range(plant.tickets)
            }
            recurring.update(lasting)
            for node, signed in ends.items():
                real[node] += signed * truth.shifts.get(meter, {}).get(day, 0.0)
                for name, relative in (lasting | one_day).items():
                    rows[node][name] += signed * relative
            hypotheses += shift_and_ticket_hypotheses(meter, ends)
            components.append(VarianceComponent(f"drift:{meter}", "drift", ends, persistence=0.95))
        deferred = [tank for tank in plant.tanks if rng.random() < plant.skip_dips]
        seen = [node for node in nodes if node not in deferred]
        for node in seen:
            components.append(VarianceComponent(f"imbalance:{node}", node, {node: 1.0}))
            components.append(VarianceComponent(f"stock:{node}", "stock", {node: 1.0}, returns=True))
        for node in nodes:
            real[node] += truth.leaks.get(node, {}).get(day, 0.0)
            hypotheses += node_hypotheses(node, dipped=node in plant.tanks)
        for tank in plant.tanks:
            for at in range(plant.extra_sources):
                rows[tank][f"table {tank} {at}"] += rng.normal(0, 2)
                recurring.add(f"table {tank} {at}")
            if tank in seen:
                rows[tank][f"dip {tank} {day}"] = -plant.dip_sd
        slips = {node: truth.slips.get(node, {}).get(day, 0.0) for node in seen}
        losses = [
            real[n] + slips[n] + sum(size * drawn[name] for name, size in rows[n].items()) for n in seen
        ]
        errors, sources = _matrix([rows[node] for node in seen])
        for node in seen:
            opening = {f"dip {node} {day}": plant.dip_sd} if node in plant.tanks else {}
            rows[node], real[node] = defaultdict(float, opening), -slips[node]
        recurring.update(name for row in rows.values() for name in row)
        yield Observation(
            day, seen, np.array(losses), errors, sources, recurring, hypotheses, deferred, {}, components
        )


def _matrix(rows):
    places = {}
    columns = [places.setdefault(name, len(places)) for row in rows for name in row]
    starts = np.cumsum([0, *map(len, rows)])
    sizes = [size for row in rows for size in row.values()]
    return sparse.csr_array((sizes, columns, starts), shape=(len(rows), len(places))), list(places)


def whole_history(observations):
    """All the losses in one vector, and their full covariance."""
    rows = [
        dict(zip(observation.sources, row, strict=True))
        for observation in observations
        for row in observation.errors.toarray()
    ]
    errors, _ = _matrix(rows)
    return np.concatenate([observation.losses for observation in observations]), (errors @ errors.T).toarray()


def random_network(streams, seed=0):
    """Balances, true flows and error rows of a simulated network; twenty provers share out the meters."""
    rng, nodes = np.random.default_rng(seed), streams * 2 // 5
    flows = defaultdict(float)
    while len(flows) < streams - 6:
        path = [nodes, *rng.choice(nodes, 5, replace=False).tolist(), nodes]
        flow = rng.uniform(100, 5_000)
        for link in itertools.pairwise(path):
            flows[link] += flow
    while len(flows) < streams:
        node, flow = int(rng.integers(nodes)), rng.uniform(100, 5_000)
        flows[nodes, node] += flow
        flows[node, nodes] += flow
    balances = np.zeros((nodes + 1, len(flows)))
    for place, (source, target) in enumerate(flows):
        balances[[source, target], place] = -1, 1
    true = np.array(list(flows.values()))
    errors, _ = _matrix(
        [{at: 0.002 * flow, f"prover {at % 20}": 0.001 * flow} for at, flow in enumerate(true)]
    )
    return sparse.csr_array(balances[:-1]), true, errors


def weigh_imbalances(imbalances, errors):
    """Standardised imbalances from nodes' losses and their errors: each is a stream that ought to be zero."""
    return reconcile_network(sparse.eye_array(len(imbalances), format="csr"), imbalances, errors).evidence
