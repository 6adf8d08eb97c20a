"""The signing key. It lives in a file, so that whoever can rewrite the database still cannot sign."""

import os
from contextlib import suppress
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ledger.errors import RefusedError, StorageError
from ledger.remedies import Action, Remedy
from ledger.store.atomic_files import new_file

KEY_FILE = "GAUGEBOOK_KEY_FILE"


def key_path(folder: Path) -> Path:
    """Return the signing key's file: the one that the environment names, or else the one in the book's folder."""
    return Path(os.environ.get(KEY_FILE) or folder / "signing-key.pem")


def signing_key(folder: Path, create: bool = False) -> Ed25519PrivateKey:
    """Return the book's private key.

    The folder's own is made at its first use. One that the environment names is made only with `create`, since its
    disk may be unmounted.
    """
    path = key_path(folder)
    try:
        if not path.exists():
            if os.environ.get(KEY_FILE) and not create:
                raise RefusedError(
                    f"{KEY_FILE} names {path}, which does not exist.",
                    remedies=[Remedy(Action.RUN, "to make it", "key")],
                )
            _generate(path)
        key = serialization.load_pem_private_key(path.read_bytes(), password=None)
    except OSError as error:
        raise StorageError(f"Cannot use the signing key {path}: {error.strerror}.") from error
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise RefusedError(f"{path} is not an Ed25519 private key in PEM form, without a passphrase.")
    return key


def _generate(path: Path) -> None:
    pem = Ed25519PrivateKey.generate().private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    # Of two processes that make one at the same moment, both use the first's.
    with suppress(FileExistsError), new_file(path) as draft:
        draft.write_bytes(pem)
