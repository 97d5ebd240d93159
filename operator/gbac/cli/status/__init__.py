"""`gbac status`: whether all is well in a cluster, and if not, what to do."""
