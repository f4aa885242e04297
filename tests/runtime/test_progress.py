import io
import time

import pytest

from jaxspec.runtime.progress import working


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_a_clock_only_on_a_terminal(is_terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr("sys.stderr", stream := Stream())
    monkeypatch.setattr("jaxspec.runtime.progress._DELAY", 0.01)
    with working("planning"):
        for _ in range(300 if is_terminal else 5):
            if stream.getvalue():
                break
            time.sleep(0.1)
    assert ("planning: 00:" in stream.getvalue()) == is_terminal
