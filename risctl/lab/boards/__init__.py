"""Opens boards, pushes, reads and plays patterns, and restores the boards after a run."""
