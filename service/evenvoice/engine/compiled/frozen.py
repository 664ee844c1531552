"""A kernel cache for a container image, which NUMBA_CACHE_LOCATOR_CLASSES can name."""

import os
from contextlib import suppress

from numba.core.caching import UserProvidedCacheLocator


class FrozenCache(UserProvidedCacheLocator):
    """Numba's own cache must be writable, and is tied to the sources' times, which an image's layers round."""

    def ensure_cache_path(self) -> None:
        with suppress(OSError):
            os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> int:
        return 0
