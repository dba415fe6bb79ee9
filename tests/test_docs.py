import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from docs.pictures.catalogue import PICTURES
from docs.pictures.files import DOCS, IMAGES, MOST_BYTES, code_of

ROOT = Path(__file__).parents[1]
PAGES = {page.relative_to(ROOT).as_posix(): page for page in [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}
PRINTED = {"README.md": r"c2 = -0\.0[3-5]", "docs/guides/multifractal.md": r"-0\.0"}
# Real images raise flags, which these pages discuss.
REAL = pytest.mark.filterwarnings("ignore::jaxtex.errors.StatusWarning")
EXAMPLES = [pytest.param(name, marks=[REAL] * ("walk-throughs" in name)) for name in PAGES if code_of(PAGES[name])]


@pytest.mark.example
@pytest.mark.parametrize("page", EXAMPLES)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code_of(PAGES[page]), {})
    plt.close("all")
    printed = capsys.readouterr().out
    assert re.search(PRINTED.get(page, r"\d"), printed)
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", TEXTS[page]):
        target = PAGES[page].parent / path if path else PAGES[page]
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_code_names_only_pages_that_exist():
    for source in [*ROOT.glob("jaxtex/**/*.py"), *ROOT.glob("benchmarks/**/*.py"), *ROOT.glob("notebooks/*.ipynb")]:
        assert set(re.findall(r"docs/[\w/-]+\.md", source.read_text(encoding="utf-8"))) <= set(PAGES), source


def test_every_benchmark_command_exists():
    for text in TEXTS.values():
        for module, studies in re.findall(r"`python -m benchmarks\.([\w.]+)([\w ]*)`", text):
            source = (ROOT / "benchmarks" / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
            assert set(studies.split()) <= set(re.findall(r"\w+", source.split("\n    run(")[1])), (module, studies)


def test_guides_and_walk_throughs_open_with_a_picture():
    for name, text in TEXTS.items():
        if "/guides/" in name or "/walk-throughs/" in name:
            assert re.match(r"# .*\n\n!\[", text), name


def test_every_picture_is_shown_and_small_and_has_a_script():
    shown = {name for text in TEXTS.values() for name in re.findall(r"images/([\w.-]+)\)", text)}
    assert shown == set(PICTURES) == {path.name for path in IMAGES.iterdir()}
    assert not [path.name for path in IMAGES.iterdir() if path.stat().st_size > MOST_BYTES]
