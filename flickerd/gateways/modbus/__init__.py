"""`flickerd modbus`: each point is a unit, whose input registers hold its newest results."""
