"""Making LiteRT files: the converter, the forms that compute in integers, and the metadata."""
