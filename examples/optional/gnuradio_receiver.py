"""Publishes an SDR's samples for an instrument with kind = "iq". Run it with GNU Radio's own Python.

    python3 gnuradio_receiver.py --device driver=rtlsdr --frequency 1.5e9    # any SoapySDR device
    python3 gnuradio_receiver.py --device test                               # no radio: a tone at -20 dBFS

The radio is tuned 100 kHz under the transmitter, away from its own spike at the centre. The bench file then has

    [instrument]
    kind = "iq"
    address = "zmq://127.0.0.1:5555"
    sample_rate = "1 MHz"
    tone = "100 kHz"
    tone_width = "40 kHz"    # what the two crystals may differ by
"""

import argparse

from gnuradio import analog, blocks, gr, zeromq

RATE_HZ, TONE_HZ = 1e6, 100e3

parser = argparse.ArgumentParser()
parser.add_argument("--device", required=True, help="SoapySDR's arguments, such as driver=uhd; or test")
parser.add_argument("--frequency", type=float, default=5.53e9, help="of the transmitter, in Hz")
parser.add_argument("--gain", type=float, default=20, help="in dB")
parser.add_argument("--port", type=int, default=5555)
options = parser.parse_args()

if options.device == "test":
    source = [analog.sig_source_c(RATE_HZ, analog.GR_COS_WAVE, TONE_HZ, 0.1), blocks.throttle(8, RATE_HZ)]
else:
    from gnuradio import soapy

    buffer = "bufflen=16384" if "rtlsdr" in options.device else ""  # its default of 131 ms would make readings stale
    source = [soapy.source(options.device, "fc32", 1, "", buffer, [""], [""])]
    source[0].set_sample_rate(0, RATE_HZ)
    source[0].set_frequency(0, options.frequency - TONE_HZ)
    source[0].set_gain_mode(0, False)  # an automatic gain would hide what the surface does
    source[0].set_gain(0, options.gain)

graph = gr.top_block()
graph.connect(*source, zeromq.pub_sink(gr.sizeof_gr_complex, 1, f"tcp://127.0.0.1:{options.port}"))
graph.run()
