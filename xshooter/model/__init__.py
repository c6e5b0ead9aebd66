"""The objects of a reduction, each with its behaviour and history."""
