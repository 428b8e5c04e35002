import re

import pytest

from gridrisk import InputError
from gridrisk_shared.config.loading import from_environment, from_file, load
from gridrisk_shared.config.schema import Config
from support import ROOT


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **environment):
        (tmp_path / "a.toml").write_text(text, encoding)
        return load(from_file(tmp_path / "a.toml"), *from_environment(environment))

    return read


def test_the_example_loads_and_shows_the_defaults():
    example = load(from_file(ROOT / "config" / "gridrisk.toml"))
    assert example.grids["rts96"].file.exists()
    assert example.model_copy(update={"grids": {}}) == Config()


def test_the_manual_and_the_example_have_every_key():
    manual, example = (
        (ROOT / "docs" / "reference" / "settings.md").read_text(),
        (ROOT / "config" / "gridrisk.toml").read_text(),
    )
    for section, values in Config().model_dump(exclude={"profile"}).items():
        for key in values:
            assert f"`{section}.{key}`" in manual
            assert re.search(rf"^(# )?{key} = ", example, re.MULTILINE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_the_same_however_it_is_saved(read, encoding):
    config = read("# Zürich\r\n[Time]\r\nInterval_Min = '5'\r\n[grids.Nord]\r\nfile = 'n.m'", encoding)
    assert (config.time.interval_min, list(config.grids)) == (5, ["Nord"])


def test_the_environment_overrides_one_key(read):
    config = read(
        "[time]\ninterval_min = 5\nhorizon_min = 20", GRIDRISK_TIME__HORIZON_MIN="50", GRIDRISK_OTHER="x"
    )
    assert (config.time.interval_min, config.time.horizon_min) == (5, 50)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[time]\nintervall_min = 5",
            "time.intervall_min: is not a known key; did you mean time.interval_min?",
        ),
        ("[time]\ndelay_min = 5", "did you mean redispatch.delay_min?"),
        ("delay_min = 5", "did you mean redispatch.delay_min?"),
        ("[redispach]\ndelay_min = 5", "did you mean redispatch?"),
        ("[grids.a]\nfiel = 'a.m'", "did you mean grids.NAME.file?"),
        ("[time]\ninterval_min = 0,5", "line 2"),
        ("[time]\ninterval_min = -1", "time.interval_min: should be greater than or equal to 0.01, not -1"),
        ("[time]\ninterval_min = nan", "time.interval_min: should be a finite number"),
        ("[time]\ninterval_min = true", "true or false is not a value"),
        ("[time]\ninterval_min = 0.1", "1500 levels; the limit is 200"),
        ("[time]\nload_growth_per_hour = -1", "takes the load to zero"),
        ("[time]\nhorizon_min = 5\nHORIZON_MIN = 6", "given twice"),
        ("time = 5", "time: should be a table"),
        ("[http]\nhost = '0.0.0.0'", "must be a loopback address"),
        ("[mqtt]\nrisk_topic = 'a/#'", "without wildcards"),
        ("[mqtt]\nrejected_topic = 'gridrisk/{grid}/events'", "a name of its own"),
    ],
)
def test_a_fault_names_the_file_the_key_and_the_cause(read, text, message):
    with pytest.raises(InputError) as error:
        read(text)
    assert "a.toml: " in str(error.value)
    assert message in str(error.value)


def test_a_fault_in_the_environment_names_the_variable(read):
    with pytest.raises(InputError, match=r"^GRIDRISK_TIME__HORIZON: .*did you mean time\.horizon_min"):
        read("[time]\ninterval_min = 5", GRIDRISK_TIME__HORIZON="5")


def test_a_password_shows_in_no_message(read):
    config = read("[mqtt]\nurl = 'mqtt://me:s3cret%2F@localhost'")
    assert config.mqtt.url.password == "s3cret/"
    assert "s3cret" not in f"{config!r} {config.mqtt.url}"
    for key in "url = 'mqtt://me:s3cret@localhost:x'", "ulr = 'mqtt://me:s3cret@localhost'":
        with pytest.raises(InputError) as error:
            read(f"[mqtt]\n{key}")
        assert "s3cret" not in str(error.value)
