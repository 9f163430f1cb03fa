"""The frozen encoder's cached features, and what is made of them."""
