"""The code in the manual and in the docstrings runs."""

import doctest
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxspec as js

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (code := "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)))
}


@pytest.mark.parametrize("page", BLOCKS)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec(compile(BLOCKS[page], page, "exec"), namespace)
    plt.close("all")
    assert namespace["js"] is js


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in js.__all__:
        if callable(value := getattr(js, name)):
            for example in doctest.DocTestFinder().find(value, name, globs={"js": js, "np": np, "jax": jax}):
                runner.run(example)
    assert runner.tries > 10
    assert runner.failures == 0


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"(\w+)`?(?: and|$| are)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M))
    assert set(js.__all__) <= listed
