"""Gradually Atom Pruning, as Hosseini and Shayesteh describe it. Equation numbers are theirs."""
