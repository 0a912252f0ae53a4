import runpy
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "examples/learn_rule.py"


@pytest.mark.slow
def test_the_rules_parameters_are_recovered(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["learn_rule.py", str(tmp_path)])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    lines = [line.replace(",", "").split() for line in capsys.readouterr().out.splitlines()]
    assert len(lines) == 5
    for words in lines:
        start, end, true = (float(words[k]) for k in (3, 6, 9))
        assert abs(end / true - 1) < 0.1 < 0.6 < abs(start / true - 1)
    assert (tmp_path / "rule.png").read_bytes().startswith(b"\x89PNG")
