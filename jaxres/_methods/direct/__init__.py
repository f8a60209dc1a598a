"""The direct method: descent on a discretised forcing."""
