"""A likelihood as the engine sees it: its list of levels, and the checks of its samples."""
