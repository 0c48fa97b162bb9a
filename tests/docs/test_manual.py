"""The manual's examples, links and lists. CONTRIBUTING.md says how a page marks an example to be run."""

import re
import shlex
from glob import glob
from importlib import import_module
from pathlib import Path

import pytest

import fermifast
from fermifast.cli import COMMANDS

ROOT = Path(__file__).parents[2]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
}
FENCE = r"```(?P<language>\w*)\n(?P<code>(?s:.*?))^```"
STEP = re.compile(rf"^<!-- setup: (?P<setup>.*) -->|^<!-- run(?:: (?P<needs>[\w, ]+))? -->\n{FENCE}", re.M)


def command_lines(code):
    """The words of each line of a shell block."""
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
    return [words for words in lines if words]


def needs_of(text):
    """`data` for the real data, and the names of optional libraries."""
    return {need for step in STEP.finditer(text) for need in re.findall(r"\w+", step["needs"] or "")}


def lay_out_catalogue(data, cache):
    """What `fetch --catalog` leaves in the cache."""
    (cache / "catalogs").mkdir(parents=True)
    (cache / "catalogs/gll_psc_v35.fit").symlink_to(data / "catalogs/4fgl-dr4.fit.gz")
    (cache / "catalogs/Templates").symlink_to(data / "catalogs/4fgl-dr4-templates")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.real_data] * ("data" in needs_of(text)))
        for page, text in PAGES.items()
        if STEP.search(text)
    ],
)
def test_examples_run(page, cli, tmp_path, monkeypatch, request):
    text, variables = PAGES[page], {"fermifast": fermifast}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FERMIFAST_CACHE", str(tmp_path / "cache"))
    for step in STEP.finditer(text):
        for need in sorted(needs_of(step[0])):
            if need != "data":
                pytest.importorskip(need)
            elif not Path("data").exists():
                Path("data").symlink_to(request.getfixturevalue("data"))
                lay_out_catalogue(tmp_path / "data", tmp_path / "cache")
        if step["language"] == "python":
            # Blank lines in front give a traceback the page's own line numbers.
            code = "\n" * text.count("\n", 0, step.start("code")) + step["code"]
            exec(compile(code, ROOT / page, "exec"), variables)
            continue
        for program, *words in command_lines(step["setup"] or step["code"]):
            if program == "ln" and step["setup"]:
                Path(words[-1]).parent.mkdir(parents=True, exist_ok=True)
                Path(words[-1]).symlink_to(tmp_path / words[-2])
                continue
            assert program == "fermifast" and words[0] != "fetch", "an example runs fermifast, offline"
            # As in a shell, a pattern that matches nothing stands for itself.
            status, _, error = cli(*(name for word in words for name in sorted(glob(word)) or [word]))  # noqa: PTH207
            assert status == 0, f"fermifast {shlex.join(words)}\n{error}"


@pytest.mark.parametrize("page", PAGES)
def test_every_example_is_well_formed(page):
    text = PAGES[page]
    assert len(re.findall(r"^<!-- (?:run|setup)", text, re.M)) == len(STEP.findall(text)), "a stray mark"
    for block in re.finditer(f"^{FENCE}", text, re.M):
        if block["language"] == "python":
            compile(block["code"], page, "exec")
            assert set(re.findall(r"\bfermifast\.(\w+)\(", block["code"])) <= set(fermifast.__all__)
        for program, *words in command_lines(block["code"]) if block["language"] == "sh" else ():
            if program == "fermifast" and not words[0].startswith("-"):
                command = import_module(f"fermifast.cli.{words[0]}").command
                command.make_context(words[0], words[1:])


def anchors(text):
    headings = re.findall(r"^#+ (.*)", re.sub(f"^{FENCE}", "", text, flags=re.M), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target if target else ROOT / page
        if not path.exists() or (anchor and anchor not in anchors(path.read_text(encoding="utf-8"))):
            broken.append(f"{target}#{anchor}")
    assert not broken


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES if page.startswith("docs/") and f"]({page})" not in PAGES["README.md"]]


def test_the_manual_stays_short():
    words = [len(text.split()) for page, text in PAGES.items() if page.startswith("docs/")]
    assert len(words) <= 19
    assert sum(words) <= 18_000


def test_the_code_names_pages_that_exist():
    files = [*ROOT.glob("python/**/*.py"), *ROOT.glob("benches/*.py"), *ROOT.glob("rust/*/src/**/*.rs")]
    named = {page for path in files for page in re.findall(r"docs/[\w-]+\.md", path.read_text("utf-8"))}
    assert named
    assert named <= set(PAGES)


def test_the_reference_lists_every_command_and_public_name():
    listed = set(re.findall(r"^\| \[?`(\w+)", PAGES["docs/commands.md"], re.M))
    assert {*COMMANDS, *fermifast.__all__} - listed == set()


@pytest.mark.parametrize("method", ["flat", "deep"])
def test_the_page_of_columns_lists_them_all(method):
    sky = fermifast.simulate(photons=3000, region="circle(166,38,5)", quiet=True)
    options = {"method": method, "quiet": True} | ({"exposure": sky.exposure} if method == "deep" else {})
    tables = [
        fermifast.detect(sky.photons, **options),
        fermifast.probe(sky.photons, sky["ra", "dec"], **options),
    ]
    names = {name for table in tables for name in [*table.colnames, *table.meta]}
    assert names - set(re.findall(r"`(\w+)`", PAGES["docs/columns.md"])) == set()
