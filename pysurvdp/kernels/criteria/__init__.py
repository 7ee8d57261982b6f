"""What model comparison computes in each draw."""
