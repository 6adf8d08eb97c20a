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

_KEY_NAME = "gaugebook"
_ED25519 = b"\x01"
_BASE64 = "[A-Za-z0-9+/]"
_KEY = rf"{_KEY_NAME}\+[0-9a-f]{{8}}\+{_BASE64}{{44}}"
_NOTE = re.compile(
    rf"(?P<text>(?P<origin>[!-~]+)\n(?P<size>[1-9][0-9]{{0,17}})\n(?P<root>{_BASE64}{{43}}=)\nkey (?P<key>{_KEY})\n)"
    r"\n(?P<signatures>(?:— \S+ \S+\n)+)"
)


class NotProvenError(Exception):
    """A checkpoint or a proof is well formed, and wrong. The message says how."""


@dataclass(frozen=True)
class Checkpoint:
    """The first `size` events of the ledger `origin` hash to `root`, says the holder of `key`."""

    origin: str
    size: int
    root: bytes
    key: str
    note: str

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"root": self.root.hex()}


def _encoded(raw: bytes) -> str:
    return base64.b64encode(raw).decode()


def _key_id(public: Ed25519PublicKey) -> bytes:
    return hashlib.sha256(f"{_KEY_NAME}\n".encode() + _ED25519 + public.public_bytes_raw()).digest()[:4]


def key_text(public: Ed25519PublicKey) -> str:
    """The public key on one line, as signed-note tools take it."""
    return f"{_KEY_NAME}+{_key_id(public).hex()}+{_encoded(_ED25519 + public.public_bytes_raw())}"


def checked_key(text: str) -> str:
    if not re.fullmatch(_KEY, text := text.strip()):
        raise RefusedError("--key takes a public key: the whole line that `gaugebook key` prints.")
    return text


def sign(origin: str, size: int, root: bytes, private: Ed25519PrivateKey) -> Checkpoint:
    key = key_text(private.public_key())
    text = f"{origin}\n{size}\n{_encoded(root)}\nkey {key}\n"
    signature = _encoded(_key_id(private.public_key()) + private.sign(text.encode()))
    return Checkpoint(origin, size, root, key, f"{text}\n— {_KEY_NAME} {signature}\n")


def open_note(note: str) -> Checkpoint:
    """Checks the signature against the key that the note names. Whose key that is, the caller must judge.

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
    """From what `checkpoint` prints, with or without --json. Mail and editors may have changed the line ends."""
    text = text.replace("\r\n", "\n").strip()
    if not text.startswith("{"):
        if "gaugebook" not in text:
            raise RefusedError("That is not a checkpoint. `gaugebook checkpoint` prints one.")
        return open_note(text + "\n")
    try:
        document = json.loads(text)
        checkpoint = open_note(document["note"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise RefusedError(
            "That JSON is not a checkpoint. `gaugebook checkpoint --json` prints one."
        ) from None
    # People read these members, so they may not say other than what was signed.
    if wrong := [name for name, value in checkpoint.as_json().items() if document.get(name, value) != value]:
        raise NotProvenError(f"the checkpoint's {wrong[0]} is not the one that was signed")
    return checkpoint
