"""Random problems for each solver, and how often its answer is wrong with no warning."""
