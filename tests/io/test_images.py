"""What an image holds is read whole, or is named in a warning."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import ExifTags, Image

from jaxlrr.io import load

PIXELS = np.random.default_rng(0).integers(256, size=(3, 2), dtype=np.uint8)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(PIXELS).save("0.png")


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_images_are_turned_upright(suffix):
    stored = {
        2: PIXELS[:, ::-1],
        3: PIXELS[::-1, ::-1],
        6: np.rot90(PIXELS),
        8: np.rot90(PIXELS, 3),
    }
    for orientation, pixels in stored.items():
        exif = Image.Exif()
        exif[ExifTags.Base.Orientation] = orientation
        Image.fromarray(pixels).save(f"{orientation}.{suffix}", exif=exif, lossless=True)
    assert_array_equal(load(".").X.T, [PIXELS.ravel()] * 5)


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_a_drawing_on_transparency_keeps_its_shape(mode):
    opacity = np.where(PIXELS > 128, 255, 0).astype(np.uint8)
    image = Image.new(mode, (2, 3))
    if mode == "P":
        image.putpalette([0] * 6)
        image.putdata((opacity > 0).ravel().tolist())
        image.info["transparency"] = 0
    else:
        image.putalpha(Image.fromarray(opacity))
    image.save("1.png")
    with pytest.warns(UserWarning, match="opacity was read as a last channel"):
        opaque, drawing = load(".").X.T.reshape(2, 3, 2, 2)
    assert_array_equal(opaque, np.dstack([PIXELS, np.full((3, 2), 255)]))
    assert_array_equal(drawing, np.dstack([0 * PIXELS, opacity]))


def test_an_opaque_channel_adds_no_feature():
    Image.fromarray(PIXELS).convert("RGBA").save("1.png")
    assert_array_equal(load(".").X.T, [PIXELS.ravel()] * 2)


def test_mixed_depths_are_read_whole_and_named():
    Image.fromarray(deep := PIXELS.astype(np.uint16) * 257).save("1.png")
    with pytest.warns(UserWarning, match=r"0\.png has 8 bits and 1\.png has 16 bits"):
        assert_array_equal(load(".").X.T, [PIXELS.ravel(), deep.ravel()])


def deep_png():
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = b"IHDR" + struct.pack(">IIBBBBB", 2, 3, 16, 2, 0, 0, 0)
    rows = b"IDAT" + zlib.compress((b"\0" + bytes(range(12))) * 3)
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, [header, rows, b"IEND"]))


@pytest.mark.parametrize(
    ("name", "contents"),
    [("1.png", deep_png()), ("1.ppm", b"P6 2 3 65535\n" + bytes(range(36)))],
    ids=["png", "ppm"],
)
def test_deep_colour_is_named(name, contents):
    Path(name).write_bytes(contents)
    with pytest.warns(UserWarning, match=f"{name}, have 16-bit colour"):
        load(".")


@pytest.mark.parametrize("name", ["1.tif", "1.gif"])
def test_further_pages_are_named(name):
    Image.fromarray(PIXELS).save(name, save_all=True, append_images=[Image.fromarray(~PIXELS)])
    with pytest.warns(UserWarning, match=f"{name}, have further pages"):
        assert_array_equal(load(".").X.T, [PIXELS.ravel()] * 2)
