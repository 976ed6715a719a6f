"""The fill `method: predicted`, which uses other households' prices. Start at `prediction.py`."""
