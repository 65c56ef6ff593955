"""Solvers for the squared loss: the LASSO, least squares, and batches of small problems."""
