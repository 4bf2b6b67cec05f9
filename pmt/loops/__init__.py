"""The loops around the solver, compiled. Python sets one up and reads its result.

`solver.structures` defines the shapes n, q, k and m. tests/twins has each loop in plain NumPy.
"""
