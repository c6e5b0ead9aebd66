"""A download of many packed frames, and an archive that has all their products already."""

import io

import ncompress
from astropy.io import fits

from tests.reduction.pretend import pretend
from xshooter.formats.fits.download import survey

ROWS = 16  # that each file keeps: a run with nothing to do reads the header and the first row, whatever follows


def idle_download(originals, folder, count):
    """These frames again and again, a day later each time, as `.Z` files. The products are only in the index."""
    (raw := folder / "raw").mkdir(parents=True)
    frames = [(fits.getheader(path), fits.getdata(path, do_not_scale_image_data=True)[:ROWS]) for path in originals]
    for number in range(count):
        day, index = divmod(number, len(frames))
        header, rows = frames[index][0].copy(), frames[index][1]
        header["MJD-OBS"] += day
        header["ARCFILE"] = f"{number}.fits"
        for card in {"ESO TPL START", "ESO OBS START"} & set(header):
            header[card] += f".{day}"
        with (raw / f"{number}.fits.Z").open("wb") as file:
            ncompress.compress(io.BytesIO(header.tostring().encode() + rows.tobytes()), file)
    pretend(survey([raw]).frames, folder / "archive")
    return raw, folder / "archive"
