"""The headers of WAV and NPY files. Their lengths do not depend on the data's, so they can be rewritten at the end."""

import io
import struct

import numpy as np

UNKNOWN_SIZE = 0xFFFFFFFF  # It tells a WAV's reader to go on to the end.


def wav_header(rate: int, size: int = UNKNOWN_SIZE, channels: int = 1) -> bytes:
    """For `size` bytes of 16-bit samples."""
    riff, data = (size + 36, size) if size + 36 < UNKNOWN_SIZE else (UNKNOWN_SIZE, UNKNOWN_SIZE)
    format = struct.pack("<HHIIHH", 1, channels, rate, 2 * channels * rate, 2 * channels, 16)
    return struct.pack("<4sI8sI16s4sI", b"RIFF", riff, b"WAVEfmt ", len(format), format, b"data", data)


def npy_header(rows: int, columns: int) -> bytes:
    """For little-endian float32."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": (rows, columns)})
    return header.getvalue()
