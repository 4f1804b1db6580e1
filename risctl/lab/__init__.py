"""Workflows that talk to boards and instruments, real or mock."""
