"""The operator: turns policies in a cluster into passes, and passes into status."""
