"""Growing modes and Hopf points."""
