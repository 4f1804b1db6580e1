"""An image's precoder, in files that an OFDM transmitter can take as they are."""

from pathlib import Path

import numpy as np

from risctl.bench.model import Bench
from risctl.errors import InputError
from risctl.files.image import Image
from risctl.files.settings import precoder_shape
from risctl.parsing.containers import write_arrays
from risctl.parsing.tables import write_csv
from risctl.parsing.text import PathLike, check_output

CONVENTION = (
    "On subcarrier m, chain c sends the sum over the users k of precoder[m, c, k] * symbol[m, k], with no conjugate. "
    "For symbols of mean power 1, that is in square roots of watts at the chain's input. "
    "A subcarrier is exp(+j 2 pi f t), so a delay is exp(-j 2 pi f tau), as on a network analyser."
)
_HEADER = ("subcarrier", "frequency_hz", "offset_hz", "chain", "user", "real_sqrt_w", "imag_sqrt_w", "convention")


def write_precoder(bench: Bench, image: Image, path: PathLike) -> None:
    """Writes `.npz` or `.mat` with the array [subcarrier][chain][user], or a `.csv` with a row for each entry."""
    check_output(path, suffixes=(".csv", ".npz", ".mat"))
    band, precoder = bench.scene.band, image.precoder
    if precoder is None or precoder.shape != precoder_shape(bench.scene):
        problem = "has no precoder" if precoder is None else "has a precoder for other users, chains or subcarriers"
        hint = "compile it for this bench, or solve one with `risctl measure --rates IMAGE --adapt`"
        raise InputError(f"{image.path or 'the image'} {problem}", hint)
    frequencies_hz, offsets_hz = band.frequencies_hz, band.frequencies_hz - band.center_hz
    if Path(path).suffix.lower() == ".csv":
        rows = [
            [m, frequencies_hz[m], offsets_hz[m], chain, bench.users[k], value.real, value.imag, ""]
            for (m, chain, k), value in np.ndenumerate(precoder)
        ]
        rows[0][-1] = CONVENTION
        write_csv(path, _HEADER, rows)
        return
    is_matlab = Path(path).suffix.lower() == ".mat"
    document = {
        "precoder": precoder,
        "frequencies_hz": frequencies_hz,
        "offsets_hz": offsets_hz,
        "center_hz": band.center_hz,
        "users": np.array(bench.users, object if is_matlab else str),  # in MATLAB a cell array, which pads no name
        "convention": CONVENTION,
    }
    write_arrays(path, document)
