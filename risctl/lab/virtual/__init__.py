"""Mock boards, and the simulated room that a mock instrument measures."""
