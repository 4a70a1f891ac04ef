"""The half on board: the directories, the catalog and its transmissions."""
