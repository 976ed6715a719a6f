"""What the models of a choice among one category's brands are made of."""
