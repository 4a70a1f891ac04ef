"""What the pages point to exists, and what they copy from the code is current."""

import re
from pathlib import Path

import pytest

from docs import commands
from downrange_catalog.sender.machine import RUNNING, TRANSITIONS, State

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)


def links(page):
    """Each relative link, with the file and the anchor that it names."""
    for link in re.findall(r"\]\(([^)]+)\)", prose(page)):
        if "://" not in link:
            name, _, anchor = link.partition("#")
            yield link, (page.parent / name).resolve() if name else page, anchor


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def sources(*folders):
    return [file for folder in folders for file in (ROOT / folder).rglob("*.py")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    broken = [
        link
        for link, file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_every_page_is_in_a_table_of_contents():
    contents = ROOT / "README.md", ROOT / "docs" / "internals" / "README.md"
    listed = {file for page in contents for _, file, _ in links(page)}
    assert set(PAGES[1:]) - listed == set()


def test_the_pages_that_the_source_names_exist():
    files = *sources("libs", "services", "benchmarks", "tests"), ROOT / "docker-compose.yml"
    named = {name for file in files for name in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_tests_that_the_pages_name_exist():
    files = sources("tests")
    known = {file.stem for file in files}
    known.update(*(re.findall(r"def (test_\w+)", file.read_text()) for file in files))
    # A name that ends in an ellipsis stands for several.
    named = {name for page in PAGES for name in re.findall(r"\btest_\w+\b(?!…)", prose(page))}
    assert named
    assert named - known == set()


def test_the_state_table_is_that_of_the_downlink():
    page = (ROOT / "docs" / "internals" / "catalog.md").read_text()
    rows = page.partition("| Event |")[2].partition("\n\n")[0].splitlines()[2:]
    every, shown, event = [each.name for each in State], {}, ""
    for row in rows:
        row = row.replace("Running", " ".join(f"`{each.name}`" for each in RUNNING))
        events, _, states, actions, to = (re.findall(r"`(\w+)`", c) for c in row.split("|")[1:-1])
        event = events[0] if events else event
        # "Any" and "The others" name no state.
        for state in states or every:
            shown.setdefault((state, event), (to[0] if to else state, actions))
    assert shown == {
        (state.name, event.name): (to.name, [each.name for each in actions])
        for (state, event), (to, actions) in TRANSITIONS.items()
    }


def test_the_command_reference_is_current():
    assert commands.PAGE.read_text() == commands.page(), "run `python -m docs.commands`"
