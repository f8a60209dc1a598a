"""Sweeps: many problems of one family, in batches, on every core, device or worker, and kept on disk."""
