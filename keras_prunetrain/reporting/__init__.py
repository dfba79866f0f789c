"""The run log, its cost projections and the HTML report."""
