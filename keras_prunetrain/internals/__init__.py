"""Every use of private Keras attributes, kept apart so that an upgrade has one place to look."""
