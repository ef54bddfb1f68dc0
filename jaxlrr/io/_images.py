"""Read a folder of images, which has a subfolder for each class or none at all."""

import re
from pathlib import Path

import numpy as np

from jaxlrr._extras import require
from jaxlrr.io._budget import Budget, FileError
from jaxlrr.io._contents import InRows, Note

# Pillow knows more, and starts other programs for some of them. PPM covers PGM.
_FORMATS = "PNG", "JPEG", "PPM", "BMP", "GIF", "TIFF", "WEBP"
_SUFFIXES = re.compile(r"\.(png|jpe?g|p[bgnp]m|bmp|gif|tiff?|webp)", re.IGNORECASE)


def read_images(folder: Path, budget: Budget, note: Note) -> InRows:
    """In the order of their names, with numbers by value. They are grey unless some have colour."""
    classes = [x for x in _entries(folder) if x.is_dir()]
    images, labels, others = {}, [], []
    for parent in classes or [folder]:
        for path in _entries(parent):
            if path.is_file() and (image := _pixels(path, budget)) is not None:
                images[path.relative_to(folder)] = image
                labels.append(parent.name)
            else:
                others.append(path)
    if classes:
        others += [x for x in _entries(folder) if _SUFFIXES.fullmatch(x.suffix)]
    if not images:
        raise FileError("it is a folder, and neither it nor its subfolders hold an image")
    if others:
        first = others[0].relative_to(folder)
        note(
            f"{len(others)} entries, such as {first}, were left out: they are no images of a class"
        )

    first, model = next(iter(images.items()))
    has_colour = any(x.ndim == 3 for x in images.values())
    for path, image in images.items():
        if image.shape[:2] != model.shape[:2]:
            raise FileError(
                f"the images must have one size, but {first} is {model.shape[0]} x "
                f"{model.shape[1]} and {path} is {image.shape[0]} x {image.shape[1]}"
            )
    stack = [np.dstack([x] * 3) if has_colour and x.ndim == 2 else x for x in images.values()]
    variables = {"images": np.stack(stack)} | ({"labels": np.array(labels)} if classes else {})
    return InRows(variables, "images")


def _entries(folder: Path) -> list[Path]:
    """Without the hidden ones, and what file managers leave."""

    def by_value(path: Path) -> list[int | str]:
        return [int(x) if i % 2 else x for i, x in enumerate(re.split("([0-9]+)", path.name))]

    left = re.compile(r"\..*|__MACOSX|Thumbs\.db|desktop\.ini")
    return sorted((x for x in folder.iterdir() if not left.fullmatch(x.name)), key=by_value)


def _pixels(path: Path, budget: Budget) -> np.ndarray | None:
    """Height x width, and x 3 for colour. ``None`` if the file is no image."""
    pillow = require("PIL.Image", "images")
    try:
        with pillow.open(path, formats=_FORMATS) as image:
            budget.spend(image.width * image.height * len(image.getbands()))
            is_plain = image.mode in ("L", "F") or image.mode.startswith("I")
            pixels = np.asarray(image if is_plain else image.convert("RGB"))
    except (OSError, ValueError, SyntaxError, pillow.DecompressionBombError) as error:
        claims_to_be = _SUFFIXES.fullmatch(path.suffix)
        if isinstance(error, pillow.UnidentifiedImageError) and not claims_to_be:
            return None
        raise FileError(f"{path.parent.name}/{path.name} cannot be read ({error})") from error
    return pixels[..., 0] if pixels.ndim == 3 and (pixels == pixels[..., :1]).all() else pixels
