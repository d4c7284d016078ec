"""What the benchmark, the reproduction of the paper and the measurement of constants share."""
