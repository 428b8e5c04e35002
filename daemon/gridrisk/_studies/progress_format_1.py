"""The migration of a progress file of format 1, which release 0.1.0 wrote.

That format has no record of a job. Its chunks stand under a hash of the job, the settings and the release,
so a job's record can be restored only when the same question is asked again. All that went into the hash is
fixed here, as it was.
"""

import hashlib
import json
import zlib
from collections.abc import Iterator
from dataclasses import is_dataclass
from itertools import combinations
from typing import Any

from gridrisk_adapters.storage.packing import plain
from gridrisk_adapters.storage.progress import SavedJob
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.settings import Settings
from gridrisk_engine.studies.jobs import StudyJob

RELEASE = "0.1.0"
DEFAULT_PROFILE = "papers"

_SECTIONS = "time outages protection redispatch costs network search advice plans relay nk ac"
_CONTROL_ROOM_DEFAULTS = {"outages.generator_rate_per_year": 0.0, "protection.reserve_fraction": 0.05}
"""Those that have changed since."""
_LATER_RULES = (
    "protection.dead_islands",
    "protection.external_support",
    "protection.excitation_limiters",
    "outages.dc_link_rate_per_year",
    "time.continuous",
    "ac.cascades",
    "ac.regional_collapse",
    "limits.raise_rates",
    "redispatch.by_kind",
    "costs.call_cost",
)
_JOB_FIELDS = {
    "Simulation": "grid settings cascade_model contingencies random_outages any_time count",
    "Weighing": "grid settings cascade_model contingencies random_outages any_time candidates factors "
    "threshold_mw",
    "Singles": "grid settings",
    "Pairs": "grid settings harmless_alone",
    "RandomChemistry": "grid settings harmless_alone runs",
    "MonteCarlo": "grid settings probability single_mw",
    "Sweep": "grid settings cases cascade_model dispatch max_transitions",
    "Case": "label outages settings load",
}
_DC_FIELDS = {
    "Grid": "buses loads units branches warnings parameters load_curves groups aliases ac",
    "Buses": "ids in_service areas names position is_geographic auxiliary",
    "Loads": "ids bus demand_mw names exchanges",
    "Units": "ids in_service bus output_mw min_mw max_mw names cost_curves ramp_mw_per_min",
    "Branches": "ids in_service from_bus to_bus reactance shift_rad rating_mw other_ratings_mw names "
    "transformers switches",
    "LoadCurves": "minutes loads curve_of_load",
    "AcData": "shunt_mva shunt_in_demand_mw min_pu max_pu start_pu demand_mvar output_mvar min_mvar max_mvar "
    "voltage_pu impedance_pu tap from_shunt_pu to_shunt_pu",
    "CommonModeOutage": "name elements rate_per_year",
}
_AC_FIELDS = _DC_FIELDS | {
    "Grid": f"{_DC_FIELDS['Grid']} controls common_mode_outages measured_flows tap_changers source",
    "Buses": f"{_DC_FIELDS['Buses']} numbered_bus",
    "Branches": f"{_DC_FIELDS['Branches']} current_limited circuits limited_at_from_end",
    "Controls": "phase_shifters dc_links bus_splits closable forbidden",
    "PhaseShifter": "branch min_rad max_rad tap_positions tap_shifts_rad",
    "DcLink": "id from_load to_load min_mw max_mw name",
    "BusSplit": "bus moved",
    "MeasuredFlows": "flow_mw flow_mvar outdated",
    "TapChanger": "id branch position lowest_position tap_factors reactance_factors resistance_factors "
    "shifts_rad",
    "SourceReport": "format records cautions approximations solved_flows state_checksum",
    "RecordCount": "kind in_file read reason",
    "Correction": "cause elements",
}


def possible_records(job: StudyJob, record: SavedJob) -> Iterator[SavedJob]:
    """Yield each record that the command which now gives `job` and its `record` may have had in 0.1.0."""
    if job.stored_name not in _JOB_FIELDS:
        return
    changed = list(_CONTROL_ROOM_DEFAULTS) if job.settings.profile == "control-room" else []
    # Either of those keys may have been the user's own, and then it has not changed.
    for count in range(len(changed) + 1):
        for left_out in combinations(changed, count):
            then = {key: _CONTROL_ROOM_DEFAULTS[key] for key in left_out if key in record.settings}
            then |= {key: False for key in _LATER_RULES if key in record.settings}
            yield SavedJob(
                _key(job, (*left_out, *_LATER_RULES)), record.question, RELEASE, record.settings | then
            )


def _key(job: StudyJob, left_out: tuple[str, ...]) -> str:
    question = {"format_version": 1, "release": RELEASE, "job": _described(job, left_out)}
    if getattr(job, "cascade_model", None) == "ac" or job.model_settings.network.anchor:
        question["ac"] = {"revision": 2, "grid": _only(_AC_FIELDS, plain(job.grid))}
    return hashlib.sha256(zlib.compress(json.dumps(question, separators=(",", ":")).encode(), 3)).hexdigest()


def _described(value: Any, left_out: tuple[str, ...]) -> Any:
    if isinstance(value, Settings):
        return _described_settings(value, left_out)
    if isinstance(value, Grid):
        described = _only(_DC_FIELDS, plain(value))
        if value.common_mode_outages:
            described["common_mode_outages"] = _only(_DC_FIELDS, plain(value.common_mode_outages))
        return described
    if is_dataclass(value):
        name = value.stored_name  # type: ignore[union-attr]
        return [name, *(_described(getattr(value, field), left_out) for field in _JOB_FIELDS[name].split())]
    return [_described(each, left_out) for each in value] if isinstance(value, tuple) else plain(value)


def _described_settings(settings: Settings, left_out: tuple[str, ...]) -> dict[str, Any]:
    """Return the settings that differ from those of `papers`."""
    described: dict[str, Any] = {} if settings.profile == DEFAULT_PROFILE else {"profile": settings.profile}
    for name in _SECTIONS.split():
        section = getattr(settings, name).model_dump(mode="json", exclude_defaults=True)
        if kept := {key: value for key, value in section.items() if f"{name}.{key}" not in left_out}:
            described[name] = kept
    return described


def _only(fields_by_class: dict[str, str], packed: Any) -> Any:
    if isinstance(packed, list):
        return [_only(fields_by_class, each) for each in packed]
    if not isinstance(packed, dict) or packed.get("class") not in fields_by_class:
        return packed
    names = fields_by_class[packed["class"]].split()
    return packed | {"fields": {name: _only(fields_by_class, packed["fields"][name]) for name in names}}
