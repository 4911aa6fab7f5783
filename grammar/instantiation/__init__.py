"""Classes to an instance tree: name lookup, modifiers and components, each built on first use."""
