"""The ground side: it assembles file packets, checks the products and stores them."""
