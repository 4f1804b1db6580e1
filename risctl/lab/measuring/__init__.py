"""Instruments, the logbook, and the one engine that every experiment runs in."""
