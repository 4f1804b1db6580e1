"""Devices that see only bytes, the faults of their wires, and servers for them."""
