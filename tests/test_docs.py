import inspect
import re

from helpers import ROOT

import majl_plugins

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("recipes/*/README.md")]


def api_entries():
    """Each name that opens a row of the reference, with the arguments shown for it."""
    page = (ROOT / "docs/api.md").read_text("utf-8")
    return dict(re.findall(r"^\| `(\w+)(?:\((.*?)\))?` \|", page, re.MULTILINE))


def test_the_api_reference_has_every_public_name_and_no_other():
    assert sorted(api_entries()) == sorted(majl_plugins.__all__)


def test_the_api_reference_shows_real_arguments_in_their_order():
    for name, arguments in api_entries().items():
        if shown := re.findall(r"(?:^|, )\**([a-z_]\w*)", arguments):
            real = inspect.signature(getattr(majl_plugins, name)).parameters
            assert shown == [argument for argument in real if argument in shown], name


def test_the_readme_links_every_page():
    linked = re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text("utf-8"))
    assert set(linked) == {page.name for page in (ROOT / "docs").glob("*.md")}


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """The headings, spelt as GitHub links to them."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings_that_exist():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert broken == []


def test_the_repositorys_files_that_pages_name_exist():
    path = r"(?<![\w/.-])(?:docs|hparams|majl_plugins|recipes|tests)/[\w/.-]*[\w/]"
    missing = [
        f"{page.relative_to(ROOT)}: {name}"
        for page in PAGES
        for name in re.findall(path, page.read_text("utf-8"))
        if not (ROOT / name).exists()
    ]
    assert missing == []


def test_the_pages_that_code_and_recipes_name_exist():
    patterns = ("majl_plugins/**/*.py", "hparams/**/*.yaml", "recipes/**/*.py", "recipes/**/*.yaml")
    missing = [
        f"{path.relative_to(ROOT)}: {name}"
        for pattern in patterns
        for path in ROOT.glob(pattern)
        for name in re.findall(r"(?<![\w/.-])docs/[\w-]+\.md", path.read_text("utf-8"))
        if not (ROOT / name).exists()
    ]
    assert missing == []
