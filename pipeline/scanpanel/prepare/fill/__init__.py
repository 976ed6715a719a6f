"""The fill of the prices and flags that nobody recorded. Start at `impute.py`."""
