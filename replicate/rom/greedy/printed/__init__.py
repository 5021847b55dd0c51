"""The paper's greedy algorithms as they are printed, with the paper's estimators."""
