"""The monitor's memory as JSON, a page a night.

A page holds that night's record and the faults; one page in each stride also holds the anchor. Nothing is
stored twice, so resuming reads back through the window's pages. Each names its predecessor by a digest.
"""

import base64
import hashlib
import json
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from reconcile.statistics.sequential.capacity_table_check import WrongTable
from reconcile.statistics.sequential.fault_posterior import Explanation
from reconcile.statistics.sequential.fault_search import Fault
from reconcile.statistics.sequential.kalman import Imprint
from reconcile.statistics.sequential.observation import Record, Shape, Suspect, Swing
from reconcile.statistics.sequential.window_prior import Anchor, Episode, SavedBelief

FORMAT = 1
Page = dict[str, Any]


class Memory(NamedTuple):
    anchor: Anchor
    records: list[Record]
    faults: list[Fault]
    tables: list[WrongTable]
    next_number: int
    digest: str


def write_page(
    record: Record,
    anchor: Anchor | None,
    faults: list[Fault],
    tables: list[WrongTable],
    next_number: int,
    previous: str,
) -> Page:
    suspects = [(s.name, s.shape, s.effect, s.prior, s.size_sd, s.reverse, s.later) for s in record.suspects]
    head = [record.nodes, record.entering, record.leaving, suspects, record.swings]
    night = _pack(head, [record.losses, record.private, record.loadings])
    return {
        "format": FORMAT,
        "day": record.day,
        "previous": previous,
        "digest": _digest(previous, night),
        "night": night,
        "anchor": None if anchor is None else _pack_anchor(anchor),
        "faults": _pack([astuple(fault) for fault in faults], []),
        "tables": [list(table) for table in tables],
        "next_number": next_number,
    }


def read_pages(newest_first: Iterable[Mapping[str, Any]]) -> Memory | None:
    """Reads no further than it must. Raises ValueError where pages are missing or from different runs."""
    pages: list[Mapping[str, Any]] = []
    anchor = None
    for page in newest_first:
        if page["format"] != FORMAT:
            raise ValueError(f"cannot read a monitor page of format {page['format']}")
        if page["digest"] != _digest(page["previous"], page["night"]):
            raise ValueError(f"the monitor's page for day {page['day']} is damaged")
        if pages and (page["digest"], page["day"] + 1) != (pages[-1]["previous"], pages[-1]["day"]):
            raise ValueError(f"the monitor's page for day {pages[-1]['day']} does not follow the one given")
        pages.append(page)
        if anchor is None and page["anchor"] is not None:
            anchor = _unpack_anchor(page["anchor"])
        if anchor is not None and page["day"] == anchor.day:
            faults = [_fault(*fields) for fields in _unpack(pages[0]["faults"])[0]]
            records = [_record(each) for each in reversed(pages)]
            tables = [WrongTable(*each) for each in pages[0]["tables"]]
            return Memory(anchor, records, faults, tables, pages[0]["next_number"], pages[0]["digest"])
    if pages:
        raise ValueError(f"the monitor's pages before day {pages[-1]['day']} are missing")
    return None


def _digest(previous: str, night: str) -> str:
    return hashlib.sha256((previous + night).encode()).hexdigest()[:16]


def _record(page: Mapping[str, Any]) -> Record:
    (nodes, entering, leaving, listed, dipped), (losses, private, loadings) = _unpack(page["night"])
    suspects = tuple(Suspect(name, Shape(shape), *rest) for name, shape, *rest in listed)
    swings = {node: Swing(*each) for node, each in dipped.items()}
    return Record(
        page["day"],
        tuple(nodes),
        losses,
        private,
        tuple(entering),
        tuple(leaving),
        loadings,
        suspects,
        swings,
    )


def _fault(number: int, raised_on: int, z: float, listed: Any, episode: Any, *rest: Any) -> Fault:
    explanations = tuple(Explanation(e[0], e[1], e[2], tuple(e[3]), *e[4:]) for e in listed)
    shortlist, least_z, settled, doubt = rest
    return Fault(
        number,
        raised_on,
        z,
        explanations,
        Episode(*episode),
        tuple(shortlist),
        least_z,
        settled,
        tuple(doubt),
    )


def _pack_anchor(anchor: Anchor) -> str:
    kept = anchor.snapshot
    head = [anchor.origin, anchor.day, kept.sources, kept.nodes, anchor.episodes]
    return _pack(head, [kept.mean, kept.order, kept.factor, *anchor.imprint, anchor.rows, anchor.amounts])


def _unpack_anchor(text: str) -> Anchor:
    (origin, day, sources, nodes, listed), (mean, order, factor, absorbed, pending, rows, amounts) = _unpack(
        text
    )
    snapshot = SavedBelief(tuple(sources), tuple(nodes), mean, order, factor)
    episodes = tuple(Episode(*each) for each in listed)
    return Anchor(origin, day, snapshot, episodes, Imprint(absorbed, pending), rows, amounts)


def _pack(head: object, arrays: list[NDArray[Any]]) -> str:
    """A line of JSON, then for each array a bitmap of its non-zero places and their little-endian values."""
    layout = [(array.dtype.newbyteorder("<").str, array.shape) for array in arrays]
    parts = [json.dumps([head, layout], separators=(",", ":")).encode(), b"\n"]
    for array, (kind, _) in zip(arrays, layout, strict=True):
        parts += [np.packbits(array != 0).tobytes(), array[array != 0].astype(kind).tobytes()]
    return base64.b64encode(zlib.compress(b"".join(parts))).decode()


def _unpack(text: str) -> tuple[Any, list[NDArray[Any]]]:
    line, _, data = zlib.decompress(base64.b64decode(text)).partition(b"\n")
    head, layout = json.loads(line)
    arrays, offset = [], 0
    for kind, shape in layout:
        array = np.zeros(shape, dtype=kind)
        bitmap = np.frombuffer(data, np.uint8, (array.size + 7) // 8, offset)
        used = np.unpackbits(bitmap, count=array.size).astype(bool).reshape(shape)
        values = np.frombuffer(data, kind, int(used.sum()), offset + bitmap.nbytes)
        array[used] = values
        arrays.append(array)
        offset += bitmap.nbytes + values.nbytes
    return head, arrays
