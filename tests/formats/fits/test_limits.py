"""Past the stated limits a file is refused, in a process that has only 1 GB."""

import gzip
import io
import os
import subprocess
import sys

import ncompress
import numpy as np
import pytest
from astropy.io import fits

from tests.formats.fits.frames import frame_bytes, header_bytes, write

READER = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
from xshooter import Settings, XshooterError
from xshooter.formats.eso.reader import read_products
from xshooter.formats.fits.raw import read_frame, read_pixels
from xshooter.formats.text.standard_table import read_standard
readers = {"toml": Settings.read, "csv": read_standard, "eso": read_products}
for path in sys.argv[1:]:
    try:
        readers.get(path.rpartition(".")[2], lambda path: read_pixels(read_frame(path)))(path)
        print("read")
    except XshooterError as error:
        print(error)
"""
PRODUCT = {"ESO PRO CATG": "SCI_SLIT_MERGE1D_UVB"}


def two_gigabytes(start, filler=b"\0"):
    return gzip.compress(start) + gzip.compress(filler * 10**7) * 200


def sparse(path, start):
    path.write_bytes(start)
    os.truncate(path, 3 * 10**9)


def with_card(content, keyword, value):
    place = content.index(f"{keyword:8}=".encode())
    return content[: place + 10] + f"{value:>20}".encode() + content[place + 30 :]


def tiled_product():
    primary = fits.PrimaryHDU(header=fits.Header.fromstring(header_bytes((1, 1), PRODUCT)))
    content = io.BytesIO()
    fits.HDUList([primary, fits.ImageHDU(), fits.CompImageHDU(np.zeros((4, 4), np.int32))]).writeto(content)
    return with_card(with_card(content.getvalue(), "ZNAXIS1", 10**8), "ZTILE1", 10**8)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_refusals_stay_under_a_memory_cap(tmp_path):
    packed = write(tmp_path / "small.fz", packing="fz").read_bytes()
    contents = {
        "declared.fits": (header_bytes((10**5, 10**5)), "the limits are 25,000,000 pixels"),
        "unpacked.fits.gz": (two_gigabytes(header_bytes((30_000, 30_000))), "the limits are"),
        "image.fits.fz": (with_card(packed, "ZNAXIS1", 10**7), "the limits are"),
        "tile.fits.fz": (with_card(packed, "ZTILE1", 10**9), "the limits are"),
        "header.fits.gz": (two_gigabytes(b"SIMPLE  = T", b" "), "limit of 10,000 cards"),
        "header.fits.Z": (ncompress.compress(b"SIMPLE  = T" + b" " * 10**7), "limit of 10,000 cards"),
        "trailing.fits.gz": (two_gigabytes(frame_bytes()), "read"),
        "unpacked.eso": (two_gigabytes(frame_bytes(PRODUCT)), "limit of 200,000,000 bytes"),
        "tiled.eso": (tiled_product(), "limit of 25,000,000 pixels"),
        "dotted.toml": (b"a." * 100_000 + b"a = 1", "limit of 1,000 characters"),
        "nested.toml": (b"a = " + b"[\n" * 100_000, "nested too deeply"),
        "lines.csv": (b"11\n" * 6_000_000, "limits of 500,000 lines"),
    }
    causes = {name: cause for name, (_, cause) in contents.items()}
    for name, (content, _) in contents.items():
        (tmp_path / name).write_bytes(content)
    for name in ("large.toml", "large.csv"):
        sparse(tmp_path / name, b"#")
        causes[name] = "larger than the limit"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", READER, *causes]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    for (name, cause), line in zip(causes.items(), run.stdout.splitlines(), strict=True):
        assert cause in line and (name in line or line == "read"), name
