"""What `restore` runs. Start at `restoration.restored`, which calls the rest in order.

x is an array of shape (parts, channels, *grid) throughout; `view` says how.

Each constant says where it is from. "Published" ones are from the source named, and "Fixed" ones
follow from mathematics or from rounding. "Ours" were chosen on simulated pictures, as were the
numbers in the priors' classes and in `inversion`'s schedules. `python -m experiments noise_rules`
measures what the rules for the noise win.
"""
