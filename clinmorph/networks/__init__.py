"""Networks in plain PyTorch. A bundle names its class by its full path."""
