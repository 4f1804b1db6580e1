"""The list that a board plays from its store: for each step an entry, and how many microseconds it lasts."""

import struct

STEP = struct.Struct("<HI")
MOST_ENTRIES = 1 << 16
LONGEST_US = (1 << 31) - 1
