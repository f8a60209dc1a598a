"""Arrays, meshes, steppers, and the driver that runs an algorithm in NumPy or in XLA."""
