import numpy as np
import pytest

from jaxtex import InputError, StatusWarning
from jaxtex.cli.messages import warn
from jaxtex.data.status import UNUSABLE, Status, report


def message_for(status, advice=None):
    with pytest.warns(StatusWarning) as caught:
        report(np.asarray(status), items="images", advice=advice or {})
    [warning] = caught
    return str(warning.message)


@pytest.mark.parametrize("flag", list(Status))
def test_every_flag_has_its_own_line_with_a_cause_and_advice(flag):
    summary, line = message_for([flag.value, 0]).splitlines()
    cause, advice = line.removeprefix(f"  {flag.name.lower()}: each ").split(". ")
    assert min(len(cause), len(advice)) > 10
    assert ("no estimate" in summary) == bool(flag & UNUSABLE)


def test_a_verb_s_advice_replaces_the_usual():
    first, second = message_for(Status.OUTLIER | Status.EDGES, {Status.OUTLIER: "Mask it"}).splitlines()
    assert first.endswith("estimate. Mask it (outlier).")
    assert second.endswith("with regions (--regions) (edges).")
    with pytest.raises(InputError, match=r"^The image is too small\. Use a larger"):
        report(np.asarray(Status.TOO_SMALL), items="images", advice={})


def test_the_command_keeps_the_lines_of_a_warning_and_no_other_control_character(capsys):
    warn("a\nerror: b\x1b.tif: " + message_for([Status.EDGES, Status.NOISY]))
    lines = capsys.readouterr().err.splitlines()
    assert [line.split(":")[0] for line in lines] == ["warning", "  edges", "  noisy"]
    assert r"a\nerror: b\x1b.tif" in lines[0]
