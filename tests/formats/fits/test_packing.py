"""Unpacking only the start of a file."""

import ncompress
import numpy as np

from xshooter.formats.fits.packing import unpack


def test_a_z_file_may_be_left_at_any_byte_of_its_last_block(tmp_path):
    content = np.random.default_rng(0).integers(0, 9, 2880 * 37, dtype=np.uint8).tobytes()
    path = tmp_path / "frame.fits.Z"
    path.write_bytes(ncompress.compress(content))
    for size in range(len(content) - 3000, len(content) + 100, 97):
        assert unpack(path, size) == content[:size]
