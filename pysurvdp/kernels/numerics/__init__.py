"""Special functions, random variates and small linear algebra, which know of no model."""
