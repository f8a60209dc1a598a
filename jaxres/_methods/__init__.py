"""The methods, each in a folder of its own, behind the one interface in `interface`."""
