"""Dense and sparse rows, their statistics, and their folds."""
