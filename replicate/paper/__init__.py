"""The paper: its settings, experiments, claims and figures."""
