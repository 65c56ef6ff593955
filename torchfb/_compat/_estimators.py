"""The attributes that older pickles of the scikit-learn estimators lack. Those pickles have no version."""

from typing import Any

# By the name of a class or its base. Each value keeps the behaviour of the release that lacked it.
ADDED_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "ELMClassifier": {"init": "auto", "_most_probable": False, "penalty": None},
    "ELMRegressor": {"init": "auto", "penalty": None},
    "LinearClassifier": {"penalty": None, "loss": "auto"},
    "LinearRegressor": {"penalty": None},
}


def with_added_attributes(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """The pickled ``state`` of an estimator, with the attributes that it lacks."""
    for base in cls.__mro__:
        state = ADDED_ATTRIBUTES.get(base.__name__, {}) | state
    return state
