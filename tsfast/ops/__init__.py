from tsfast.ops.sci_tree import sci_tree
