"""The solver for any loss and any penalty: its objective, certificate, steps and paths."""
