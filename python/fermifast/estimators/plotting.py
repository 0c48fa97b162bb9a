"""The check of ``plot``, which loads matplotlib only where a picture is wanted."""

from ..io.atomic import PathLike


def check_plot(path: PathLike, overwrite: bool) -> None:
    """Refuse a picture that has no known suffix or cannot be written."""
    from ..figures._light_curves import check_plot_output

    check_plot_output(path, overwrite)
