"""What a workspace holds: rows, comparisons and the winner. Only the winner's decoder needs torch."""
