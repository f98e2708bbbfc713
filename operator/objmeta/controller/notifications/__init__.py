"""From a notification, by webhook or queue, to a pass over the keys that it names."""
