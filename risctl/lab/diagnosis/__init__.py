"""What is wrong with a board, and whether a calibration still holds."""
