"""The on-board side: the directories, the catalog and its transmissions."""
