"""Keeps a faulty store from harming more than a scratch object, or else one real one."""
