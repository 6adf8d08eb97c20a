"""The `gaugebook` command, and `python -m gaugebook`.

It starts in this package so that a user's api.py or ledger.py on the path is not loaded in place of Gaugebook's.
"""

from api.cli import program

__all__ = ["program"]

if __name__ == "__main__":
    program()
