"""Files, formulas and tables in; one checked survey out."""
