"""Experiments that choose their next pattern by the readings, and what is learnt from readings."""
