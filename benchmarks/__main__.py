"""Run every benchmark, and write its tables and pictures to bench/."""

import subprocess
import sys
from pathlib import Path

from benchmarks.reporting import RESULTS, timed


def modules():
    root = Path(__file__).parent
    studies = [path for path in sorted(root.rglob("[a-z]*.py")) if "\n    run(" in path.read_text(encoding="utf-8")]
    return [".".join(path.relative_to(root).with_suffix("").parts) for path in studies]


def passes(module):
    with (RESULTS / f"{module}.md").open("w", encoding="utf-8") as page:
        print(f"# {module}", file=page, flush=True)
        done, seconds = timed(lambda: subprocess.run([sys.executable, "-m", f"benchmarks.{module}"], stdout=page))
    print(f"{page.name}: {'failed' if done.returncode else 'done'} in {seconds:.0f} s", flush=True)
    return done.returncode == 0


if __name__ == "__main__":
    RESULTS.mkdir(exist_ok=True)
    sys.exit(sum(not passes(module) for module in sys.argv[1:] or modules()))
