"""A program written against a release keeps working, and what a release stored still opens."""

import json
import shutil

import pytest

from released_surface import RECORD, SURFACES
from support import DATA

STUDIES = DATA / "studies-format-1"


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


@pytest.mark.parametrize("study", ["simulate", "nk", "maintain", "sweep"])
def test_a_study_goes_on_from_a_progress_file_of_format_1(study, run_here, tmp_path, monkeypatch):
    """Every piece is found in the file, so nothing is added to it, and the result is the one of then."""
    recorded = json.loads((STUDIES / f"{study}.json").read_text())
    shutil.copytree(STUDIES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    ended = run_here(*recorded["command"])
    assert ended.returncode == 0, ended.stderr
    assert (tmp_path / f"{study}.progress").read_bytes() == (STUDIES / f"{study}.progress").read_bytes()
    assert_holds_all_of(json.loads(ended.stdout), recorded["report"])


def assert_holds_all_of(report, recorded):
    """A report may have gained fields."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_holds_all_of(report[key], value)
    elif isinstance(recorded, list):
        for item, recorded_item in zip(report, recorded, strict=True):
            assert_holds_all_of(item, recorded_item)
    elif isinstance(recorded, float):
        assert report == pytest.approx(recorded, rel=1e-9)
    else:
        assert report == recorded
