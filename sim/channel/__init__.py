"""The radio channel: line of sight from the geometry, or given as arrays."""
