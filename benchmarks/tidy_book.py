"""The small book that the benchmarks of single commands and of the pages work on."""

from benchmarks.commands import timed
from fixtures.simulation.tidy_refinery import FIRST_DAY, LAST_DAY, tidy_refinery


def build_tidy_book(place):
    """Import and reconcile two months of the simulated tidy refinery."""
    plant = tidy_refinery()
    files = plant.write(place.folder)
    timed(place, "init", place.folder / "site.toml")
    for day in plant.new_tables:
        timed(
            place, "site", "apply", place.folder / f"site-{day}.toml", "--from", day, "--reason", "a survey"
        )
    timed(place, "import", *files)
    timed(place, "reconcile", "--from", FIRST_DAY, "--to", LAST_DAY)
