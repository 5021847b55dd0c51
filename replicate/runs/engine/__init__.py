"""Running a plan: its steps, its workers, and resuming it."""
