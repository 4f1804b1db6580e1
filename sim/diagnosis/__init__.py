"""Which faults of a board explain its readings."""
