"""The models of categorical answers of Schuckers (1999)."""
