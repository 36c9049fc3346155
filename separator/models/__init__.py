"""The separators of the papers, one file each, behind one interface."""
