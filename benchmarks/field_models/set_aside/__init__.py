"""The models on which a finished design is judged. No rule may be fitted to them."""

MODELS = []
