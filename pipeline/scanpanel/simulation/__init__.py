"""Purchase histories, run forward from a model's equations."""
