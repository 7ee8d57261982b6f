"""Every guess about a published table: its totals, breakdowns and rounding."""
