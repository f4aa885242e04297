import tomllib
from pathlib import Path

import pytest

from jaxspec import versions


@pytest.mark.parametrize("version", versions.FAULTY_JAXLIB)
def test_a_faulty_jaxlib_is_excluded_and_warned_of(version, monkeypatch):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    assert any(entry.startswith("jaxlib") and f"!={version}" in entry for entry in project["dependencies"])
    monkeypatch.setattr("jaxlib.version.__version__", version)
    with pytest.warns(RuntimeWarning, match=f"jaxlib {version} miscompiles"):
        versions.warn_of_faulty_jaxlib()
