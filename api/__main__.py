"""Run the command line as `python -m api`."""

from api.cli import program

program()
