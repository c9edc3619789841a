"""Figures as PNG files."""

import io
import warnings

from matplotlib.figure import Figure


def png_bytes(figure: Figure, dpi: int = 100) -> bytes:
    """A title may hold a file's name, so letters that the font lacks raise no warning."""
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="png", dpi=dpi)
    return picture.getvalue()
