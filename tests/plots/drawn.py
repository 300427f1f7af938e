"""Read back what a picture holds."""

from matplotlib.text import Text


def drawn(where, gid):
    """Return the points (n, 2) of each line of this kind in a figure or axes."""
    return [line.get_xydata() for line in where.findobj(lambda a: a.get_gid() == gid)]


def words(where):
    """Return all the text, a line for each piece."""
    return "\n".join(text.get_text() for text in where.findobj(Text))
