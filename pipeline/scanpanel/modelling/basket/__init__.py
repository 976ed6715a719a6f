"""The set-up that the logit of several categories needs beside its equations."""
