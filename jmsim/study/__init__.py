"""Study files, seeds, batches, performance measures and the comparison with print."""
