"""What is wrong with objects that no policy describes yet, and the policy that mends it."""
