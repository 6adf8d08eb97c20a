"""JSON written a piece at a time, so that a long list of rows is never held as one text."""

from collections.abc import Callable, Iterator


def json_pieces(document: object, encode: Callable[[object], str], space: str = " ") -> Iterator[str]:
    """Yield the text that `encode` would give the document. It, or any member of it, may be a `Spool` of rows.

    `space` is what `encode` puts after a comma or a colon.
    """
    if frames := getattr(document, "frames", None):
        yield "["
        for number, rows in enumerate(frames()):
            yield f",{space}" * bool(number) + encode(rows.to_dicts())[1:-1]
        yield "]"
    elif isinstance(document, dict) and any(hasattr(value, "frames") for value in document.values()):
        for number, (name, value) in enumerate(document.items()):
            yield (f",{space}" if number else "{") + f"{encode(name)}:{space}"
            yield from json_pieces(value, encode, space)
        yield "}"
    else:
        yield encode(document)
