"""Writing figures to the file that ``plot`` names."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from ..io.atomic import PathLike, atomic_output
from ..runtime import progress
from ._style import Figure


def save_pages(pages: Sequence[Callable[[], Figure]], path: PathLike, overwrite: bool) -> None:
    """A PDF file holds every page, and any other format the first. Each is drawn when it is needed."""
    from matplotlib.backends.backend_pdf import PdfPages

    with atomic_output(path, overwrite) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if (kind := Path(path).suffix.lower()[1:]) != "pdf":
            pages[0]().savefig(scratch, format=kind, dpi=130)
            return
        with PdfPages(scratch) as file, progress("Drawing", len(pages)) as bar:
            for page in pages:
                file.savefig(page())
                bar.update()
