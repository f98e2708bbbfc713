"""Classes of earlier releases, kept for programs that use them. objmeta itself does not."""
