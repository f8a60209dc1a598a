"""An experimenter's work around the optimum: simulation, feedback, and fits to recorded traces."""
