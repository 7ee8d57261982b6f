"""Compiled code: arrays and a Generator in, arrays out. No pandas and no labels."""
