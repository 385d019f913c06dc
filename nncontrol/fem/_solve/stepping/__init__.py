"""A `scheme` declares steps, a `schedule` lists their `operations`, a `trajectory` runs them."""
