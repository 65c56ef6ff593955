"""scikit-learn estimators around torchfb's heads and its SVM.

They take and return NumPy arrays, and compute in float64.
"""

from torchfb.sklearn._elm_estimators import ELMClassifier, ELMRegressor
from torchfb.sklearn._linear_estimators import LinearClassifier, LinearRegressor
from torchfb.sklearn._svm_estimator import SVMClassifier

__all__ = ["ELMClassifier", "ELMRegressor", "LinearClassifier", "LinearRegressor", "SVMClassifier"]
