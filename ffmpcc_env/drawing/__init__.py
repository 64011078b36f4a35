"""Figures, frames and videos. Only this sub-package imports a plotting library."""
