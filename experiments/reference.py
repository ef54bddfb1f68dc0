"""Build the API reference from the docstrings with pdoc, and fail on a broken link."""

import importlib
import inspect
import re
import sys
from pathlib import Path

import pdoc

MODULES = "jaxlrr", "jaxlrr.plot", "jaxlrr.sklearn"


def broken_links(folder: Path) -> list[str]:
    """The links within the reference that lead to no page, or to no place on it."""
    pages = {path.resolve(): path.read_text("utf-8") for path in folder.rglob("*.html")}
    broken = []
    for path, text in pages.items():
        for page, place in re.findall(r'<a [^>]*href="(?!https?:)([^"#$]*)#?([^"$]*)"', text):
            target = pages.get((path.parent / page).resolve() if page else path)
            if target is None or (place and f'id="{place}"' not in target):
                broken.append(f"{path.name}: {page}#{place}")
    return broken


def without_annotations(doc: pdoc.doc.Doc) -> None:
    """An alias such as ``Numbers`` would be spelt out over a dozen lines."""
    if isinstance(doc, pdoc.doc.Function) and inspect.isfunction(doc.obj):
        inspect.unwrap(doc.obj).__annotations__.clear()
    for member in getattr(doc, "members", {}).values():
        if not isinstance(member, pdoc.doc.Module):
            without_annotations(member)


def main(folder: Path) -> None:
    # NumPy 2.0 starts a process as SciPy imports it, which pdoc forbids during its own imports.
    for name in MODULES:
        importlib.import_module(name)
    for name in pdoc.extract.walk_specs(MODULES):
        without_annotations(pdoc.doc.Module.from_name(name))
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc(*MODULES, output_directory=folder)
    if broken := broken_links(folder):
        sys.exit("Broken links:\n" + "\n".join(broken))
    print("Wrote", folder / "index.html")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
