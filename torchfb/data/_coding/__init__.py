"""From cells to tensors."""
