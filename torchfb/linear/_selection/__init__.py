"""Choosing strengths and columns: cross-validation, its metrics, and relaxed refits."""
