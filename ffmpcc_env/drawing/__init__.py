"""Figures. Only this sub-package imports a plotting library."""
