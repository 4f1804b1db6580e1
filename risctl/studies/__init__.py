"""Questions that need no device: loss, budget, sweeps, patterns, the paper, and the tables of measured parts."""
