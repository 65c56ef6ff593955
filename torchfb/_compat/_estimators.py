"""The pickles of the scikit-learn estimators in formats 1 to 3, which carry no version."""

from typing import Any

# By the name of a class or its base. Each value keeps the behaviour of the release that lacked it.
ADDED_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "ELMClassifier": {"init": "auto", "_most_probable": False, "penalty": None},
    "ELMRegressor": {"init": "auto", "penalty": None},
    "LinearClassifier": {"penalty": None, "loss": "auto"},
    "LinearRegressor": {"penalty": None},
}


def with_added_attributes(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """The ``state`` of an estimator, with the attributes under which it predicts and refits as it did."""
    for base in cls.__mro__:
        state = ADDED_ATTRIBUTES.get(base.__name__, {}) | state
    layer = [state.get(name, "auto") for name in ("hidden_features", "activation", "direct")]
    if state.get("init") == "auto" and layer != ["auto"] * 3:  # any of them asked for a random layer
        state = state | {"init": "scaled"}
    return state
