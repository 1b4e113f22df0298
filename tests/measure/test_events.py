from flickerd.measure.intervals.events import impedance_change


def test_merged_changes_of_impedance_tell_the_first_value_and_the_last():
    merged = impedance_change(0, 1, 3 + 4j, 6 + 8j)
    merged.absorb(impedance_change(2, 3, 6 + 8j, 5 + 12j))
    event = merged.record("bay")
    assert (event.before_ohm, event.after_ohm, event.count) == ((3, 4), (5, 12), 2)
    assert event.message == "the source impedance went from 5 to 13 Ω"
