"""Reading a table: from its `layout` through its `roles` to the arrays of `table`."""
