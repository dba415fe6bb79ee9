import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
PRINTED = {"README.md": r"c2 = -0\.0[3-5]", "multifractal.md": r"^-0\.0"}


@pytest.mark.parametrize("page", [page for page, code in EXAMPLES.items() if code])
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(EXAMPLES[page], {})
    printed = capsys.readouterr().out
    assert re.search(PRINTED.get(page, r"\d"), printed)
    assert not re.search(r"\bnan\b", printed)
