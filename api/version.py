"""The product's version. The wheel, `gaugebook --version` and `gaugebook.__version__` all read it here."""

__version__ = "0.2.0"
