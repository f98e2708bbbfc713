"""What stops every write of a policy once one has harmed an object."""

from dataclasses import dataclass

from objmeta.stores.errors import BucketError


@dataclass
class Brake:
    is_on: bool = False  # from the moment that a loss is seen
    # Once the loss is mended and described. A pass then awaits what is under way, and raises it.
    error: BucketError | None = None
