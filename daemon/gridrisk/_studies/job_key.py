"""What a progress file records about a job, so that its chunks serve that job alone."""

import hashlib
import json
from dataclasses import MISSING, Field, fields, is_dataclass, replace
from importlib.metadata import version
from typing import Any

from gridrisk_adapters.storage.packing import plain
from gridrisk_adapters.storage.progress import SavedJob
from gridrisk_engine.settings import Settings
from gridrisk_engine.studies.jobs import StudyJob

RELEASE = version("gridrisk")


def record_of(job: StudyJob) -> SavedJob:
    """Return the record under which this release would begin to save the job."""
    settings = settings_by_key(job.settings)
    # No chunk depends on the nominal voltages, and files of format 2 were begun without MATPOWER's.
    buses = replace(job.grid.buses, nominal_kv=None)
    grid = replace(job.grid, warnings=(), source=None, nodes=None, buses=buses)
    question = _digest([job.stored_name, _described(replace(job, grid=grid), settings)])
    read = {key: value for key, value in settings.items() if key.split(".")[0] not in job.unread_sections}
    return SavedJob(_digest([question, RELEASE, read]), question, RELEASE, read)


def settings_by_key(settings: Settings) -> dict[str, Any]:
    """Return every setting as a JSON value, under a key such as "time.interval_min"."""
    sections = settings.model_dump(mode="json")
    profile = sections.pop("profile")
    values = {f"{name}.{key}": value for name, section in sections.items() for key, value in section.items()}
    return {"profile": profile, **values}


def _described(value: Any, job_settings: dict[str, Any]) -> Any:
    """Leave out each field that has its default, so that adding a field changes no earlier job's digest."""
    if isinstance(value, Settings):
        return {key: each for key, each in settings_by_key(value).items() if each != job_settings[key]}
    if is_dataclass(value):
        return {
            field.name: described
            for field in fields(value)
            if (described := _described(getattr(value, field.name), job_settings))
            != _described(_default(field), job_settings)
        }
    return [_described(each, job_settings) for each in value] if isinstance(value, tuple) else plain(value)


def _default(field: Field[Any]) -> Any:
    return field.default if field.default_factory is MISSING else field.default_factory()


def _digest(document: Any) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()
