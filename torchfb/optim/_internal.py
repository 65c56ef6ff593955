"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.optim._optimizer import ForwardBackward


def needs_exact_gradients(optimizer: ForwardBackward) -> bool:
    """Whether it has settled on a method for a fixed objective, which clipping would mislead."""
    is_undecided = optimizer._watches_objective and optimizer._progress is None
    return not is_undecided and optimizer.active_method != "stochastic"
