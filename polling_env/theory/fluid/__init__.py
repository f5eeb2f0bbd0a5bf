"""The fluid model, in which jobs flow steadily: batches, prices and polling tables."""
