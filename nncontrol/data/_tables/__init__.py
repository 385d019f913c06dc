"""Reading a table: from `cells` through `layout` and `roles` to the arrays of `table`."""
