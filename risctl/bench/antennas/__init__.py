"""Antennas: from a pattern file, as a solver or a chamber exports it, to a gain toward any point."""
