"""The layout of `--help`: commands grouped by who uses them, each with its whole first sentence."""

import re
from typing import Any

from typer.core import TyperGroup

# Every command is listed here once, in the order in which it is usually needed.
COMMANDS_BY_USER = {
    "To get started": "demo init site",
    "For whoever enters measurements": "import pull imports template layout void",
    "For the accountant": (
        "balance quantities movements stock deliveries cargo statement close approve reopen report certificate"
    ),
    "For the yield accountant": "yields blends loss-statement",
    "For loss control": "reconcile findings answer accept flows losses sensitivity",
    "For the instrument engineer": "prove zero calc",
    "For the auditor": (
        "explain history source diff sql verify replay checkpoint key proof growth-proof check-proof pack check-pack"
    ),
    "For whoever runs the service": "serve nightly user token backup restore move rebuild",
}


class CommandsByUser(TyperGroup):
    """The top-level command, whose help lists the commands under the headings of `COMMANDS_BY_USER`."""

    # Click's types are Any here, since later versions of Typer carry a private copy of Click.
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Write a section for each kind of user. A command that has none is still shown, at the end."""
        sections = {heading: names.split() for heading, names in COMMANDS_BY_USER.items()}
        placed = {name for names in sections.values() for name in names}
        sections["Other commands"] = [name for name in self.commands if name not in placed]
        width = max(map(len, self.commands))
        for heading, names in sections.items():
            if names:
                with formatter.section(heading):
                    formatter.write_dl(
                        [(name.ljust(width), self.commands[name].short_help) for name in names]
                    )


def keep_summaries_whole(group: TyperGroup) -> None:
    """Make each command's summary the first sentence of its help, at every depth.

    Click wraps a summary that is stated, but cuts one that it derives itself to a single line.
    """
    for command in group.commands.values():
        command.short_help = re.split(r"(?<=\.) (?=[A-Z`])", " ".join((command.help or "").split()))[0]
        if isinstance(command, TyperGroup):
            keep_summaries_whole(command)
