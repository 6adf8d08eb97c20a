"""Splits flows that took time, such as a totalizer's intervals, at boundaries and dips.

The split is by time, which is a guess. Its uncertainty comes from letting the rate vary about its mean as a sum of
three cosines with independent sizes. The error is then zero at both readings, and two cuts close together share
most of it.
"""

import math

import numpy as np
import polars as pl
from scipy import sparse

from ledger.frames import floats, groups, ints
from ledger.metrology.arrays import Floats, Ints
from ledger.projections.conversion.apply_budgets import Converted
from ledger.projections.schemas import AMOUNTS
from ledger.uncertainty.contributions import weight_matrix
from ledger.uncertainty.sources import Source

col = pl.col

# Each cosine's share of the rate's variation. Their squares add up to one.
RATE_VARIATION_SHARES = tuple(size / math.sqrt(21) for size in (4, 2, 1))
_WAVES = tuple((math.pi * (mode + 1), share) for mode, share in enumerate(RATE_VARIATION_SHARES))


def rate_variation_source(device: str, mode: int) -> Source:
    """Return the error source of one of the cosines, counted from 0."""
    return Source(device, "flow between readings", "random", f"#{mode + 1}")


def add_rate_variation(converted: Converted, varies_kg: Floats) -> Ints:
    """Reserve an error row for each cosine of each flow, and return the first of each flow's rows.

    `varies_kg` is the size of the rate's variation, as kg over the flow's whole time.
    """
    count = len(RATE_VARIATION_SHARES)
    first = converted.contributions.new_rows(converted.rows.height * count)[::count]
    for (device,), index in groups(converted.rows, "device"):
        for mode, share in enumerate(RATE_VARIATION_SHARES):
            source = rate_variation_source(device, mode)
            converted.contributions.add(
                source, first[index] + mode, share * varies_kg[index], converted.events[index]
            )
    return first


def rate_variation_weights(opens: float, closes: float) -> tuple[list[float], float]:
    """Return the integral of each cosine between two fractions of a flow, and the variance of their sum.

    The variance is for a rate whose variation has a size of one.
    """
    weights, variance = [], 0.0
    for wave, share in _WAVES:
        weights.append(weight := (math.sin(wave * closes) - math.sin(wave * opens)) / wave)
        variance += (share * weight) ** 2
    return weights, variance


def cut(flows: pl.DataFrame, cuts_us: Ints) -> pl.DataFrame:
    """Return the flows split into pieces that no cut falls inside, with their amounts shared out by time.

    `cuts_us` is sorted. Each piece has the fractions of its flow at which it `opens` and `closes`.
    """
    first = np.searchsorted(cuts_us, ints(flows, "start"), side="right")
    inside = np.maximum(np.searchsorted(cuts_us, ints(flows, "time"), side="left") - first, 0)
    uncut = flows.filter(inside == 0).with_columns(opens=0.0, closes=1.0)
    counts = np.where(inside > 0, inside + 1, 0)
    parent = np.repeat(np.arange(flows.height), counts)
    step = np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)
    pieces = flows[parent]
    start_us, end_us = ints(pieces, "start"), ints(pieces, "time")
    edges_us = np.append(cuts_us, 0)
    opens_us = np.where(step == 0, start_us, edges_us[first[parent] + step - 1])
    closes_us = np.where(step == inside[parent], end_us, edges_us[first[parent] + step])
    pieces = pieces.with_columns(
        start=pl.Series(opens_us),
        time=pl.Series(closes_us),
        opens=pl.Series((opens_us - start_us) / (end_us - start_us)),
        closes=pl.Series((closes_us - start_us) / (end_us - start_us)),
    )
    # The running total is what is rounded, so pieces add up exactly however the flow is cut.
    shares = [
        ((col(name) * col("closes")).round() - (col(name) * col("opens")).round()).cast(pl.Int64).alias(name)
        for name in AMOUNTS
    ]
    return pl.concat([uncut, pieces.with_columns(shares)])


def piece_weights(pieces: pl.DataFrame, targets: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the weights on error rows that add piece n into row `targets[n]`.

    A piece takes its share of its flow's errors, and the integral of each cosine over its own time.
    """
    opens, closes = floats(pieces, "opens"), floats(pieces, "closes")
    rows, error_rows, weights = [targets], [ints(pieces, "error_row")], [closes - opens]
    guessed = np.flatnonzero(pieces["rate_variation"].is_not_null().to_numpy() & (closes - opens < 1))
    for mode in range(len(RATE_VARIATION_SHARES)):
        waves = np.pi * (mode + 1)
        rows.append(targets[guessed])
        error_rows.append(ints(pieces, "rate_variation")[guessed] + mode)
        weights.append((np.sin(waves * closes[guessed]) - np.sin(waves * opens[guessed])) / waves)
    return weight_matrix(np.concatenate(rows), np.concatenate(error_rows), np.concatenate(weights), shape)
