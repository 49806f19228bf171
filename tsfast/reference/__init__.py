from tsfast.reference.sci_tree import sci_tree
