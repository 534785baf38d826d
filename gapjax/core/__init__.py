"""What every solver shares. Internal: the public names are exported by `gapjax`."""
