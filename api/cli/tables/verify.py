"""The old place of `api.cli.integrity`."""

from api.cli.integrity import (
    CheckpointFiles as CheckpointFiles,  # ALIAS api.cli.tables.verify -> api.cli.integrity
)
from api.cli.integrity import Keys, exit_if_not_proven, read_checkpoint_file
from api.cli.output import CHECK_FAILED

__all__ = ["CHECK_FAILED", "CheckpointFiles", "Keys", "checkpoint_in", "proving"]

checkpoint_in = read_checkpoint_file  # ALIAS checkpoint_in -> read_checkpoint_file
proving = exit_if_not_proven  # ALIAS proving -> exit_if_not_proven
