"""pandapower nets, as `runopp` defines their problem. Only this package imports pandapower."""
