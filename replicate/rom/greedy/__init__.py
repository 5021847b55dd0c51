"""The greedy algorithm that `reduce` runs. Those of the paper are in `printed`."""
