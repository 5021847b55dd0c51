"""Newton, deflation, continuation and special points, for full and reduced problems alike."""
