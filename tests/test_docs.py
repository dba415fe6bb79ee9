import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    page.name: "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
    for page in PAGES
}
PRINTED = {"README.md": r"c2 = -0\.0[3-5]", "multifractal.md": r"^-0\.0"}


@pytest.mark.parametrize("page", [page for page, code in EXAMPLES.items() if code])
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(EXAMPLES[page], {})
    printed = capsys.readouterr().out
    assert re.search(PRINTED.get(page, r"\d"), printed)
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_benchmark_command_exists():
    for page in PAGES:
        for module, studies in re.findall(
            r"`python -m benchmarks\.([\w.]+)([\w ]*)`", page.read_text(encoding="utf-8")
        ):
            source = (ROOT / "benchmarks" / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
            assert set(studies.split()) <= set(re.findall(r"\w+", source.split("\n    run(")[1])), (module, studies)
