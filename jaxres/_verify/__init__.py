"""The independent check. It reads only the values of a solution, and imports nothing from the solvers."""
