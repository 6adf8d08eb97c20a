"""A checkpoint as text: a signed note in the C2SP form, with Ed25519. Reading one needs no book."""

import base64
import hashlib
import json
import re
from dataclasses import dataclass
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from ledger.errors import RefusedError
from ledger.remedies import Action, Remedy

_KEY_NAME = "gaugebook"
_ED25519 = b"\x01"
_BASE64 = "[A-Za-z0-9+/]"
_KEY = rf"{_KEY_NAME}\+[0-9a-f]{{8}}\+{_BASE64}{{44}}"
_NOTE = re.compile(
    rf"(?P<text>(?P<origin>[!-~]+)\n(?P<size>[1-9][0-9]{{0,17}})\n(?P<root>{_BASE64}{{43}}=)\nkey (?P<key>{_KEY})\n)"
    r"\n(?P<signatures>(?:— \S+ \S+\n)+)"
)
# A signature's line starts with a dash, the only character that is not ASCII. It is not part of what is signed.
_DASH = re.compile(rf"^[^\n]{{0,9}}? ?(?={_KEY_NAME} {_BASE64}{{91}}=$)", re.MULTILINE)
_PRINT_ONE = Remedy(Action.RUN, "to print one", "checkpoint")


class NotProvenError(Exception):
    """A checkpoint or a proof is well formed, and wrong. The message says how."""


@dataclass(frozen=True)
class Checkpoint:
    """A signed claim, by the holder of `key`, that the first `size` events of the ledger `origin` hash to `root`.

    `note` is the signed text.
    """

    origin: str
    size: int
    root: bytes
    key: str
    note: str

    def as_json(self) -> dict[str, Any]:
        """Return the fields as JSON values, with the root in hexadecimal."""
        return vars(self) | {"root": self.root.hex()}


def _encoded(raw: bytes) -> str:
    return base64.b64encode(raw).decode()


def _key_id(public: Ed25519PublicKey) -> bytes:
    return hashlib.sha256(f"{_KEY_NAME}\n".encode() + _ED25519 + public.public_bytes_raw()).digest()[:4]


def key_text(public: Ed25519PublicKey) -> str:
    """Return the public key on one line, as signed-note tools take it."""
    return f"{_KEY_NAME}+{_key_id(public).hex()}+{_encoded(_ED25519 + public.public_bytes_raw())}"


def checked_key(text: str) -> str:
    """Return a public key as a user gave it, without surrounding spaces. Refuses text of any other form."""
    if not re.fullmatch(_KEY, text := text.strip()):
        raise RefusedError(
            "That is not a public key, which is one whole line of text.",
            remedies=[Remedy(Action.RUN, "to print a book's", "key")],
        )
    return text


def sign(origin: str, size: int, root: bytes, private: Ed25519PrivateKey) -> Checkpoint:
    """Return the checkpoint of a ledger's first `size` events, signed with the key."""
    key = key_text(private.public_key())
    text = f"{origin}\n{size}\n{_encoded(root)}\nkey {key}\n"
    signature = _encoded(_key_id(private.public_key()) + private.sign(text.encode()))
    return Checkpoint(origin, size, root, key, f"{text}\n— {_KEY_NAME} {signature}\n")


def open_note(note: str) -> Checkpoint:
    """Return the checkpoint in a note, or raise NotProvenError unless the key that it names has signed it.

    Whose key that is, the caller must judge.

    Other signatures, such as a witness's, are passed over.
    """
    if not (match := _NOTE.fullmatch(note)):
        raise NotProvenError("the checkpoint is not a signed note as Gaugebook writes them")
    public = Ed25519PublicKey.from_public_bytes(base64.b64decode(match["key"][-44:])[1:])
    for line in re.findall(rf"^— {_KEY_NAME} ({_BASE64}{{91}}=)$", match["signatures"], re.MULTILINE):
        signature = base64.b64decode(line)
        if (
            signature[:4] == _key_id(public)
            and key_text(public) == match["key"]
            and _encoded(signature) == line
        ):
            try:
                public.verify(signature[4:], match["text"].encode())
            except InvalidSignature:
                break
            return Checkpoint(
                match["origin"], int(match["size"]), base64.b64decode(match["root"]), match["key"], note
            )
    raise NotProvenError("the checkpoint's signature does not match its text")


def read_checkpoint(text: str) -> Checkpoint:
    """Return the checkpoint in a note or in its JSON form, with its signature checked.

    Mail and editors may have changed the line ends, and a Windows console the dash before the signature.
    """
    text = text.replace("\r\n", "\n").strip()
    if not text.startswith("{"):
        if "gaugebook" not in text:
            raise RefusedError("That is not a checkpoint.", remedies=[_PRINT_ONE])
        return open_note(_DASH.sub("— ", text) + "\n")
    try:
        document = json.loads(text)
        document["note"] = _DASH.sub("— ", document["note"])
        checkpoint = open_note(document["note"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise RefusedError("That JSON is not a checkpoint.", remedies=[_PRINT_ONE]) from None
    # People read these members, so they may not say other than what was signed.
    if wrong := [name for name, value in checkpoint.as_json().items() if document.get(name, value) != value]:
        raise NotProvenError(f"the checkpoint's {wrong[0]} is not the one that was signed")
    return checkpoint
