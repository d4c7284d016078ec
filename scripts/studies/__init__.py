"""What the reproduction of the paper and the fragment benchmark share."""
