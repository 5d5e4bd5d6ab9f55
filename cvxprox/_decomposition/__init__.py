"""One model in blocks, which may live on other machines."""
