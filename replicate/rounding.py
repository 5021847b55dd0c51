"""The digits to which a parameter's value is kept."""


def round_mu(mu: float) -> float:
    """Twelve significant digits, so that 0.95 and 0.9500000000000001 are one point everywhere."""
    return float(f"{mu:.12g}") + 0.0
