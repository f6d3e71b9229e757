"""Reports and pictures, drawn with matplotlib from the dashboard's own charts and tables.

`content` says what a report holds. `flow` turns that into strips, which `pages` puts on the pages
of a PDF or into one picture. `html` writes the same content as one page.
"""

from sdla_xr.viz.report.api import report

__all__ = ["report"]
