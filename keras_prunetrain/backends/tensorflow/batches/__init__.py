"""Reading batches from Keras's iterator, regrouping them and sharing them among replicas."""
