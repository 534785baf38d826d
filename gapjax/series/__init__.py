"""What `decompose_many` runs. Start reading at `discovery.py`."""
