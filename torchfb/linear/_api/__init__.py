"""The functions that users call: their arguments, DataFrames, results, plots and gradients."""
