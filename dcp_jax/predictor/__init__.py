"""The numeric proxy: pure functions from loads to completed duals. It reads no file."""
