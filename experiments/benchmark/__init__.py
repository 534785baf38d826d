"""gapjax and its peers on the same problems, in one run: time, memory and success together."""
