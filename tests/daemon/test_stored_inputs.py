"""The settings that a journal holds come back as they were, whatever the defaults have become."""

from gridrisk_adapters.storage.packing import pack, unpack
from gridrisk_daemon.state.models import Inputs
from gridrisk_engine.settings import Settings
from gridrisk_shared.config.schema import Preparation
from support import make_grid

SETTINGS = Settings(alarm={"alarm_mw": 50}, advice={"fixed_units": ["gen:1"]})
PACKED = Inputs(make_grid([0, 50], [(0, 50, 0, 100)], [(0, 1, 0.1, 100)]), Preparation(), SETTINGS).packed()


def test_todays_settings_come_back_whole():
    assert Inputs.unpacked(PACKED).settings.model_dump() == SETTINGS.model_dump()


def test_a_rule_that_is_newer_than_the_journal_is_off_under_control_room_too():
    document = unpack(PACKED)
    document["settings"]["protection"] = {"trip_loading": 2.0, "reserve_fraction": 0.05}
    settings = Inputs.unpacked(pack(document)).settings
    protection = settings.protection
    assert (settings.profile, settings.network.anchor) == ("control-room", True)
    assert (protection.reserve_fraction, protection.dead_islands) == (0.05, False)
    assert not protection.external_support
