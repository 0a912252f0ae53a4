"""Against what CARLsim itself answered, printed and wrote."""

import json
import re

import numpy as np
import pytest

import spikemat as sm
from monitor.forms import read_dat, with_nan

pytestmark = pytest.mark.parametrize("name", ["conn_in_exc", "conn_in_out"])


def as_matrix(dense):
    present = ~np.isnan(dense)
    return sm.SparseMatrix.from_coo(dense[present], *np.nonzero(present), dense.shape)


def test_replaying_a_log_gives_its_answers_and_its_file(outside_data, name, tmp_path, capsys):
    log = json.loads((outside_data / "carlsim" / f"{name}.json").read_text())
    original = outside_data / "carlsim" / log["dat"]
    header, records = read_dat(original)
    low, high = header[-2:]
    groups = {end: sm.Group(**log[end]) for end in ("pre", "post")}
    path, now, ahead = tmp_path / "replay.dat", 0, False
    monitor = sm.ConnectionMonitor(
        as_matrix(records[0]), path, weight_range=(low, high), connect_id=header[2], **groups
    )
    for entry in log["calls"][1:-1]:
        call, args, expected = entry["call"], entry["args"], entry["ret"]
        if call == "runNetwork":
            for time in sorted({t for t in records if now < t < entry["t"]} | {entry["t"]}):
                monitor.observe(time, as_matrix(records[max(t for t in records if t <= time)]))
            now = entry["t"]
        else:
            answer = getattr(monitor, re.sub("([A-Z])", r"_\1", call).lower())(*args)
            if call.startswith("print"):
                assert capsys.readouterr().out == expected, entry
            elif call in ("takeSnapshot", "calcWeightChanges"):
                # CARLsim's first snapshot has extra rows.
                expected = np.array(expected[: len(records[0])], float).astype(np.float32)
                np.testing.assert_array_equal(answer, expected, strict=True)
            elif call != "setUpdateTimeIntervalSec":
                np.testing.assert_equal(answer, np.nan if expected is None else expected, entry)
        # CARLsim fails to refresh for a value out of range, and so lags until its next refresh.
        ahead |= call.endswith("WithValue") and not low <= args[0] <= high
        ahead &= entry["stamps"][0] != now
        stamps = [
            monitor.get_time_ms_current_snapshot(),
            monitor.get_time_ms_last_snapshot(),
            monitor.get_time_ms_since_last_snapshot(),
        ]
        assert stamps[0] == now if ahead else stamps == entry["stamps"], entry
    monitor.close()
    assert path.read_bytes() == original.read_bytes()


def test_its_file_is_read(outside_data, name):
    path = outside_data / "carlsim" / f"{name}.dat"
    (header, records), snapshots = read_dat(path), sm.read_snapshots(path)
    assert snapshots.times_ms.tolist() == list(records)
    assert (snapshots.connect_id, snapshots.post.id) == (header[2], header[7])
    assert (snapshots.plastic, *snapshots.weight_range) == header[-3:]
    np.testing.assert_array_equal([with_nan(w) for w in snapshots], list(records.values()))
