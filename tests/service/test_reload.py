import pytest

from flickerd.config.load import load
from flickerd.errors import InputError
from flickerd.service.supervisor import reload
from flickerd.service.supervisor.reload import merge
from tests.support.service import point, write_config


def edited(tmp_path, *replacements):
    settings = 'thevenin = { method = "threshold", threshold_pu = 0.2, initial_ohm = [1, 5] }'
    points = [point("one", more=f"limits = {{ pst = 1.0 }}\n{settings}"), point("two", i=3)]
    path = write_config(tmp_path, {"Dev1": None}, points, more='[log]\nlevel = "info"')
    running, text = load(path), path.read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    path.write_text(text)
    return running, load(path)


def test_limits_thresholds_and_log_level_are_taken(tmp_path):
    running, new = edited(
        tmp_path, ("pst = 1.0", "pst = 0.5"), ("pu = 0.2", "pu = 0.3"), ('"info"', '"debug"')
    )
    assert merge(running, new) == (new, [])


def test_the_reference_impedance_and_exports_are_taken(tmp_path):
    running, new = edited(
        tmp_path, ("[1, 5]", "[1, 5], reference_ohm = [1, 4]"), ("limits", "exports = true\nlimits")
    )
    assert merge(running, new) == (new, [])


def test_keys_that_need_a_restart_are_named_and_keep_their_old_values(tmp_path):
    running, new = edited(
        tmp_path,
        ("pst = 1.0", "pst = 0.5"),
        ("nominal_v = 66395", "nominal_v = 66000"),
        ('"threshold"', '"fixed"'),
        ("lamp_v = 120", "lamp_v = 230"),
        ('device = "Dev1"', 'device = "Dev1"\noversample = 8'),
    )
    config, waiting = merge(running, new)
    assert waiting == [
        "grid.lamp_v",
        "card[Dev1].oversample",
        "point[one].nominal_v",
        "point[one].thevenin.method",
    ]
    assert config.point[0].limits.pst == 0.5
    assert (
        config.point[0].model_copy(update={"limits": running.point[0].limits}) == running.point[0]
    )
    assert (config.grid, config.card) == (running.grid, running.card)


def test_a_renamed_point_keeps_running_under_its_old_name(tmp_path):
    running, new = edited(tmp_path, ('"two"', '"three"'))
    assert merge(running, new) == (running, ["point[two]", "point[three]"])


def test_new_keys_that_do_not_fit_the_old_ones_are_refused(tmp_path, monkeypatch):
    # No key that may change today can clash with one that may not, so make one that does.
    monkeypatch.setattr(reload, "LIVE_KEYS", reload.LIVE_KEYS | {"point.base_va"})
    running, new = edited(tmp_path, ('"threshold"', '"regression"'), ("base_va = 33.3e6", ""))
    with pytest.raises(InputError, match=r"point\[one\].*threshold.*Restart"):
        merge(running, new)


def test_addresses_and_paths_come_through_a_reload_unchanged(tmp_path):
    running, new = edited(
        tmp_path,
        ("[publish]", "[publish]\nallow_unencrypted = true"),
        ("[store]", "[store]\nretention_days = 9"),
    )
    config, waiting = merge(running, new)
    assert waiting == ["publish.allow_unencrypted"]
    assert (config.publish, config.store) == (running.publish, new.store)
