"""The SVM's solver."""
