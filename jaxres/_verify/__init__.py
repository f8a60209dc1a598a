"""The independent check. It reads only the public face of a solution, and imports nothing from the solvers."""
