import pytest

from flickerd.service.system.backoff import Backoff


def test_delays_grow_to_the_last_and_start_over_after_a_recovery():
    backoff, waits_s = Backoff(0, 100, 200), []
    assert backoff.remaining_s == 0
    for _ in range(4):
        backoff.failed()
        waits_s.append(backoff.remaining_s)
    assert waits_s == pytest.approx([0, 100, 200, 200], abs=5)
    backoff.recovered()
    backoff.failed()
    assert backoff.remaining_s == 0
