"""The tuned engines of the multinomial, nested and price consideration logits."""
