"""The solvers. They see operators and vectors, never a grid or a path."""
