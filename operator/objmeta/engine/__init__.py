"""One pass over a bucket. Knows no Kubernetes and no provider."""
