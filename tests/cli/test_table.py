from flickerd.cli.analyze.table import Tables
from tests.support.intervals import bounded, intervals


def test_the_fullest_table_fits_80_columns_with_its_bounds_rounded_outward(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    levels = {"pst": 2.5, "tfl": 2.4, "dfl": 1.1, "background": 2.2, "emission_reference": 1.5}
    notes = {"flags": ("interruption",), "cautions": ("impedance_unsettled",)}
    tables = Tables()
    for record in intervals(12, phase="ab", **levels, **notes, **bounded(0.908, 1.2, 1.801)):
        tables.add(record)
    tables.flush()
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 80
    rows = [" ".join(line.split()) for line in lines]
    values = "ab 2.500 2.400 1.100 1.200 0.90-1.81 1.500 2.200"
    assert any(row.startswith(f"00:00-00:10 {values} ? interruption") for row in rows)
    assert any(row.startswith(f"00:00-02:00 {values}") for row in rows)
    assert {"Bounds:", "Ref:", "?:", "Z?:"} <= {row.split(" ")[0] for row in rows}
