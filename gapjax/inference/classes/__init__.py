"""What `GapClassifier` runs: expectation propagation for signs, on NumPy."""
