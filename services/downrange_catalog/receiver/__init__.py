"""The half on the ground: file packets in, checked products into the store."""
