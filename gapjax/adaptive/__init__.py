"""`gapjax.solve`: the value × detector model, with inference steps that need no tuning."""
