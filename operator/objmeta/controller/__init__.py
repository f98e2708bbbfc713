"""This is the operator, which turns a cluster's policies into passes, and passes into status."""
