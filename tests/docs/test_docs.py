"""The manual says what the product does."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer

from api.cli import app
from api.nightly.settings import ServiceSettings
from api.server import create_app
from api.service import Service
from ingest.layouts.model import Layout
from ingest.site.tables.locate import TableSource
from ledger.book import Book
from ledger.events.fields import FIELDS, MOL_PCT
from ledger.site.site import Site
from tests.books import DEPOT, run

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "fixtures" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", (ROOT / "docs" / page).read_text("utf-8"), re.M | re.S)


def test_the_tutorials_commands_print_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = 0
    for language, name, text in blocks("tutorial.md"):
        if name:
            Path(name).write_text(text, encoding="utf-8")
        for step in text.split("$ gaugebook ")[1:] if language == "console" else ():
            command, *shown = step.splitlines()
            result = run(*shlex.split(command))
            assert result.status == 0, (command, result.err)
            for line in shown:
                assert line in " ".join(result.out.split()), (command, result.out)
            ran += 1
    assert ran > 10


def test_the_python_example_finds_the_tutorials_loss(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for _, name, text in blocks("tutorial.md"):
        if name:
            Path(name).write_text(text, encoding="utf-8")
    [script] = [text for language, _, text in blocks("api.md") if language == "python"]
    exec(script, {})
    assert "alarm" in capsys.readouterr().out


def test_every_command_is_in_the_reference():
    listed = set(re.findall(r"`([a-z-]+)[ `]", (ROOT / "docs" / "commands.md").read_text("utf-8")))
    assert set(typer.main.get_command(app).commands) <= listed


def named_commands(page):
    """Yield the words after `gaugebook` of each command that a page shows."""
    text = page.read_text("utf-8").replace("\\\n", " ")
    for line in re.findall(r"(?:^|\$ |`|&& |bin/)gaugebook ([a-z][^`#\n]*)", text, re.M):
        yield line.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.long
def test_the_commands_and_options_shown_exist(page):
    for words in named_commands(page):
        command = typer.main.get_command(app)
        for word in words[:2]:
            if hasattr(command, "commands"):
                command = command.commands[word]
        options = {name for each in command.params for name in (*each.opts, *each.secondary_opts)}
        assert set(re.findall(r"--[a-z][\w-]*", " ".join(words))) <= options, words


def code_words(*pages):
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in pages)
    return set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.S))))


def keys_of(model):
    schema = model.model_json_schema()
    parts = schema.get("$defs", {}).items()
    # A table's figures come from its file, and are no keys.
    models = [schema, *(part for name, part in parts if name not in ("Table", "Lookup"))]
    return {key for each in models for key in each.get("properties", ())}


def test_every_key_and_column_is_in_the_references():
    assert keys_of(Site) | keys_of(TableSource) <= code_words(
        "site-file.md", "uncertainty.md", "instruments.md"
    )
    assert keys_of(ServiceSettings) <= code_words("operator.md", "feeds.md", "files.md")
    assert keys_of(Layout) | FIELDS.keys() - set(MOL_PCT) <= code_words("files.md")


def test_the_layout_example_books_its_one_completed_load(desk):
    desk.init(DEPOT.replace('"A"', '"T-1"').replace("tanks.A", "tanks.T-1").replace("Buyer", "Hauliers"))
    export, layout = (desk.write(name, text) for _, name, text in blocks("files.md") if name)
    desk.json("layout", "save", layout)
    desk.json("import", export)
    assert [row["mass_air_kg"] for row in desk.quantities("2026-04-03", "2026-04-03").values()] == [24_500]


@pytest.mark.parametrize("volume_m3", [100, 1000, 10_000])
@pytest.mark.long
def test_the_three_ways_to_measure_a_batch_are_as_the_command_gives_them(volume_m3):
    page = (ROOT / "docs" / "instruments.md").read_text("utf-8")
    command = re.search(r"^gaugebook (calc compare .*)", page, re.M)[1].replace("1000", str(volume_m3))
    row = re.search(rf"^\| {volume_m3:,} m³ .*", page, re.M)[0]
    ways = json.loads(run(*command.split(), "--json").out)["ways"]
    assert re.findall(r" t, ([\d,]+)", row) == [f"{way['at_risk']:,.0f}" for way in ways]


def test_every_route_is_in_the_reference(depot):
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    with Book.open(depot.book) as book:
        paths = create_app(Service(book), nightly=False).openapi()["paths"]
    routes = [path.removeprefix("/api/v1") for path in paths if path.startswith("/api/v1")]
    assert routes
    assert [route for route in routes if route not in page] == []


def test_the_feeds_example_is_valid():
    [text] = [text for language, _, text in blocks("feeds.md") if language == "toml"]
    feeds = ServiceSettings.model_validate(tomllib.loads(text)).feeds
    assert [feed.kind for feed in feeds.values()] == ["sql", "opcua", "pi"]


def test_the_operators_settings_are_valid_and_show_the_defaults():
    [text] = [text for language, _, text in blocks("operator.md") if language == "toml"]
    shown = ServiceSettings.model_validate(tomllib.loads(text))
    assert (
        shown.model_copy(update={"email": None, "webhook": None}).model_dump()
        == ServiceSettings().model_dump()
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


def test_the_architecture_names_every_folder():
    modules = (
        path
        for package in ("api", "ingest", "ledger", "reconcile")
        for path in (ROOT / package).rglob("*.py")
    )
    folders = {path.parent.relative_to(ROOT) for path in modules}
    assert [folder for folder in folders if not re.search(rf"[`/]{folder.name}/", ARCHITECTURE)] == []


def test_the_architecture_names_only_paths_and_definitions_that_exist():
    paths = re.findall(r"`((?:api|fixtures|ingest|ledger|reconcile|tests)/[\w/.-]*)`", ARCHITECTURE)
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
    for name, path in re.findall(r"`(\w+)` in\s+`([\w/]+\.py)`", ARCHITECTURE):
        assert re.search(rf"^(def |class )?{name}\b", (ROOT / path).read_text("utf-8"), re.M), (name, path)
