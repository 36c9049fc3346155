"""The commands of `tacet`. Each imports what is heavy only when it runs."""
