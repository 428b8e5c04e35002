"""Which of a progress file's work a study goes on from. Chunks of two models are never mixed."""

from collections.abc import Callable
from typing import Any

from gridrisk._studies import progress_format_1
from gridrisk._studies.job_key import RELEASE, record_of, settings_by_key
from gridrisk._studies.setups import Study
from gridrisk_adapters.storage.progress import ProgressFile, SavedJob
from gridrisk_engine.errors import InputError
from gridrisk_engine.settings import Settings
from gridrisk_engine.studies.jobs import StudyJob
from gridrisk_shared.config.loading import single
from gridrisk_shared.config.schema import Config


def study_to_run(
    build: Callable[..., Study], configure: Callable[..., Config], saved: ProgressFile
) -> tuple[Study, list[str]]:
    """Return the study, and a warning if the file is not simply gone on from.

    `configure` returns the user's settings, with any further `Layer` over them. A study that was begun under
    an earlier default profile keeps that profile, unless the user names one.
    """
    config = configure()
    if "profile" not in config.model_fields_set and _holds_work_of_format_1(saved):
        study = build(
            configure(single("resume", "profile", progress_format_1.DEFAULT_PROFILE)), by_nodes=True
        )
        record = record_to_use(study.first_job, saved)
        if record.release == progress_format_1.RELEASE:
            return study, [
                f"{saved.path} was begun by gridrisk {record.release} under the profile "
                f"{progress_format_1.DEFAULT_PROFILE}, so the study goes on under it. For {config.profile}, "
                "which is now the default, resume from a new file"
            ]
    if _holds_work_of_format_1(saved):
        study = build(config, by_nodes=True)
        if record_to_use(study.first_job, saved).release == progress_format_1.RELEASE:
            return study, []
    study = build(config)
    if saved.numbers() and not saved.numbers(record_to_use(study.first_job, saved).key):
        held = _what_it_holds(study.first_job, saved)
        return study, [f"{saved.path} {held}. That is kept, and this study began anew"]
    return study, []


def record_to_use(job: StudyJob, saved: ProgressFile) -> SavedJob:
    """Return the record under which the job's chunks are in the file, or else a new one.

    Raise `InputError` if another release began the job, and its chunks may differ from this one's.
    """
    new = record_of(job)
    found = _records_of_question(job, new, saved)
    for record in found:
        if not _differences(record, new) and (record.release == RELEASE or job.is_same_in_every_release):
            return record
    for record in found:
        is_same_profile = record.settings["profile"] == job.settings.profile
        if record.release != RELEASE and is_same_profile and not job.is_same_in_every_release:
            raise InputError(
                f"{saved.path}: gridrisk {record.release} began this study, and its model under these "
                f"settings is not that of {RELEASE}, so their results cannot be joined. Finish it with "
                f"{record.release}, or begin anew with another file. This one is left untouched"
            )
    return new


def _records_of_question(job: StudyJob, new: SavedJob, saved: ProgressFile) -> list[SavedJob]:
    found = [record for record in saved.jobs() if record.question == new.question]
    if keys := saved.keys_without_record():
        found += [record for record in progress_format_1.possible_records(job, new) if record.key in keys]
    return found


def _holds_work_of_format_1(saved: ProgressFile) -> bool:
    releases = {record.release for record in saved.jobs()}
    return progress_format_1.RELEASE in releases or bool(saved.keys_without_record())


def _differences(record: SavedJob, new: SavedJob) -> dict[str, Any]:
    """Return the record's settings that are not the new one's. A key that it lacks had its default."""
    then = settings_by_key(Settings(profile=new.settings["profile"])) | record.settings
    return {key: then[key] for key, value in new.settings.items() if then[key] != value}


def _what_it_holds(job: StudyJob, saved: ProgressFile) -> str:
    new = record_of(job)
    if found := _records_of_question(job, new, saved):
        nearest = min((_differences(record, new) for record in found), key=len)
        return f"holds this study with {', '.join(f'{key} = {value}' for key, value in nearest.items())}"
    if _holds_work_of_format_1(saved):
        return f"holds work of gridrisk {progress_format_1.RELEASE} for another grid, question or model"
    return "holds work for another grid or question"
