"""The bench: its file's tables, its radio scene, its boards and instruments, and its calibration."""
