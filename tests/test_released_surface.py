"""A program written against a release keeps working."""

import tomllib

import pytest
from packaging.version import Version

import gridrisk
from released_surface import LAST_RELEASE, RECORD, SURFACES
from support import ROOT


@pytest.mark.parametrize(
    "first_words",
    # Importing Grid2Op takes seconds.
    [pytest.param(words, marks=[pytest.mark.slow] * ("agent" in words)) for words in SURFACES],
    ids="-".join,
)
def test_nothing_that_was_released_has_gone(first_words):
    released = {line for line in RECORD.read_text().splitlines() if line.startswith(first_words)}
    assert len(released) > 10
    assert sorted(released - set(SURFACES[first_words]())) == []


def test_the_version_is_above_that_of_the_last_release():
    """Progress files, kept trees, traces and Dask workers tell releases apart by nothing else."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert Version(declared) > Version(LAST_RELEASE)
    assert gridrisk.__version__ == declared, "install the project again"
    assert f"image: gridrisk:{declared}\n" in (ROOT / "deploy/kubernetes/gridrisk.yml").read_text()
