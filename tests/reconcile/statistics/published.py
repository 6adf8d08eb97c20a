"""Benchmark networks from the literature, read from outside the project."""

import json

import numpy as np
from scipy import sparse

from tests.outside import outside_file

NETWORKS = [
    "narasimhan_bypass",
    "ripps_reactor",
    "rosenberg_recycle",
    "serth_heenan_steam",
    "vdi2048_steam_circuit",
    "zhang_atmospheric_tower",
]


def read_network(name):
    """The file's contents, its balances and its error rows."""
    file = json.loads(outside_file(f"reference/networks/{name}.json").read_text(encoding="utf-8"))
    streams = file["streams"]
    ids = [each["id"] for each in streams]
    if "constraints" in file:
        rows = [[row.get(stream, 0) for stream in ids] for row in file["constraints"]]
    else:
        rows = [[(each["to"] == node) - (each["from"] == node) for each in streams] for node in file["nodes"]]
    correlation = np.eye(len(ids))
    for one, other, value in file.get("correlations", []):
        correlation[ids.index(one), ids.index(other)] = correlation[ids.index(other), ids.index(one)] = value
    sds = np.array([each["sigma"] or 0.0 for each in streams])
    errors = sds[:, None] * np.linalg.cholesky(correlation)
    return file, sparse.csr_array(rows, dtype=float), sparse.csr_array(errors)
