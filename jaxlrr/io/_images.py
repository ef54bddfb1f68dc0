"""Read a folder of images, which has a subfolder for each class or none at all."""

import re
from pathlib import Path

import numpy as np

from jaxlrr.io._budget import Budget, FileError
from jaxlrr.io._contents import InRows, Note
from jaxlrr.io._extras import require

# Pillow knows more, and starts other programs for some of them. PPM covers PGM.
_FORMATS = "PNG", "JPEG", "PPM", "BMP", "GIF", "TIFF", "WEBP"
_SUFFIXES = re.compile(r"\.(png|jpe?g|p[bgnp]m|bmp|gif|tiff?|webp)", re.IGNORECASE)
# Pillow has no mode for 16-bit colour. Only the arguments of its decoders show it: the raw mode of
# PNG, and the largest value of PPM.
_DEEP_COLOUR = re.compile(r";16[BLN]|'RGB', (25[6-9]|2[6-9]\d|[3-9]\d\d|\d{4,})")
_OPAQUE = 255
_TIFF_BITS = 258  # The tag BitsPerSample.


def read_images(folder: Path, budget: Budget, note: Note) -> InRows | None:
    """The images in the order of their names, with numbers by value. ``None`` if there are none."""
    classes = [x for x in _entries(folder) if x.is_dir()]
    images, others = {}, []
    losses: dict[str, Path] = {}
    for parent in classes or [folder]:
        for path in _entries(parent):
            if path.is_file() and (image := _pixels(path, budget, losses)) is not None:
                images[path.relative_to(folder)] = image
            else:
                others.append(path)
    if classes:
        others += [x for x in _entries(folder) if _SUFFIXES.fullmatch(x.suffix)]
    if not images:
        return None
    if others:
        note(
            f"{len(others)} entries, such as {others[0]}, were left out: "
            "they are no images of a class"
        )
    for what, path in losses.items():
        note(f"some images, such as {path}, have {what}")
    variables = {"images": _stack(images, note)}
    if classes:
        variables["labels"] = np.array([path.parent.name for path in images])
    # A file of labels may identify the images in any of these ways.
    forms = np.transpose([(path.as_posix(), path.name, path.stem) for path in images])
    variables |= {f"names[{i}]": x for i, x in enumerate(forms) if len(set(x)) == len(x)}
    return InRows(variables, "images")


def _stack(images: dict[Path, np.ndarray], note: Note) -> np.ndarray:
    """The images with only the channels that some image needs: grey or colour, and opacity."""
    sizes = {image.shape[:2]: path for path, image in images.items()}
    if len(sizes) > 1:
        examples = (f"{path} is {h} x {w}" for (h, w), path in sorted(sizes.items())[:3])
        raise FileError(f"the images must have one size, but {' and '.join(examples)}")
    depths = {8 * image.itemsize: path for path, image in images.items()}
    if len(depths) > 1:
        examples = (f"{path} has {bits} bits" for bits, path in depths.items())
        note(f"the images differ in depth, and are not rescaled: {' and '.join(examples)}")
    stack = np.stack(list(images.values()))
    channels = [0] if (stack[..., :3] == stack[..., :1]).all() else [0, 1, 2]
    if stack[..., 3].min() < _OPAQUE:
        note("some images have transparency, so each pixel's opacity was read as a last channel")
        channels.append(3)
    return stack[..., 0 if channels == [0] else channels]


def _entries(folder: Path) -> list[Path]:
    """Without the hidden ones, and what file managers leave."""

    def by_value(path: Path) -> list[int | str]:
        return [int(x) if i % 2 else x for i, x in enumerate(re.split("([0-9]+)", path.name))]

    left = re.compile(r"\..*|__MACOSX|Thumbs\.db|desktop\.ini")
    return sorted((x for x in folder.iterdir() if not left.fullmatch(x.name)), key=by_value)


def _pixels(path: Path, budget: Budget, losses: dict[str, Path]) -> np.ndarray | None:
    """An image's first page as upright RGBA, or ``None`` if the file is no image.

    What it holds and Pillow does not give is added to ``losses``.
    """
    pillow = require("PIL.Image", "images")
    try:
        # Given a name, Pillow would map a TIFF into memory, and then turn it wrongly.
        with path.open("rb") as file, pillow.open(file, formats=_FORMATS) as stored:
            budget.spend(4 * stored.width * stored.height)
            is_deep = stored.mode == "F" or stored.mode.startswith("I")
            bits = getattr(stored, "tag_v2", {}).get(_TIFF_BITS, ())
            if not is_deep and (16 in bits or _DEEP_COLOUR.search(str(stored.tile))):
                losses["16-bit colour or opacity, which was cut to 8 bits"] = path
            if is_deep and stored.has_transparency_data:
                losses["transparency, which was not read"] = path
            if getattr(stored, "n_frames", 1) > 1:
                losses["further pages, which were left out"] = path
            image = require("PIL.ImageOps", "images").exif_transpose(stored)
            x = np.asarray(image if is_deep else image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, pillow.DecompressionBombError) as error:
        claims_to_be = _SUFFIXES.fullmatch(path.suffix)
        if isinstance(error, pillow.UnidentifiedImageError) and not claims_to_be:
            return None
        raise FileError(f"{path.parent.name}/{path.name} cannot be read ({error})") from error
    return np.dstack([x, x, x, np.full_like(x, _OPAQUE)]) if is_deep else x
