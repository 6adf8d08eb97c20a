"""Who is recorded as the author of what a command or a script enters."""

import getpass
import os


def author_of(given: str | None) -> str:
    """Return the given name, else GAUGEBOOK_AUTHOR, else the login name, else "unknown"."""
    try:
        return given or os.environ.get("GAUGEBOOK_AUTHOR") or getpass.getuser()
    except (KeyError, OSError):
        return "unknown"
