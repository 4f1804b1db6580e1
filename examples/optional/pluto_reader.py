"""Measures a list of patterns with an ADALM-Pluto, through pyadi-iio. It has not been tried on a radio.

python pluto_reader.py bench.toml patterns.csv usb:
"""

import sys

import adi
import numpy as np

import risctl

FULL_SCALE = 2048

bench, radio = risctl.load_bench(sys.argv[1]), adi.Pluto(sys.argv[3])
radio.rx_lo = int(np.mean(bench.frequencies_hz) - 100e3)
radio.sample_rate, radio.rx_buffer_size = 1_000_000, 4096
radio.gain_control_mode_chan0, radio.rx_hardwaregain_chan0 = "manual", 30


def reader():
    radio.rx_destroy_buffer()  # four buffers queue, and would hold the patterns before this one
    return np.var(radio.rx() / FULL_SCALE) * 1e-3  # in watts, with full scale as 0 dBm


print(risctl.measure(bench, sys.argv[2], reader=reader, output="pluto.csv"))
