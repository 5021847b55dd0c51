"""The thin layer that runs the algorithms and stores what they yield."""
