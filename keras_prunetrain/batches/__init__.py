"""The batch size, and the way of a batch from the data to the replicas."""
